"""A Retriever for LangChain. It needs the extra `langchain`."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, Self

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables.config import run_in_executor
from pydantic import ConfigDict

from sprank.retriever import Retriever


class SprankRetriever(BaseRetriever):
    """Returns the best `k` passages of `index`. `invoke` also takes `k` and `allow`."""

    model_config = ConfigDict(extra="forbid")  # else `embedding=` would be dropped in silence

    index: Retriever
    k: int = 5

    @classmethod
    def from_documents(
        cls, documents: Iterable[Document], embeddings: Embeddings | None = None, **fields: Any
    ) -> Self:
        """A document without an id gets its number, from 0. Its metadata may have a `title`."""
        passages = [
            {"id": own.id or str(at), "text": own.page_content, "metadata": own.metadata}
            | {"title": own.metadata.get("title")}
            for at, own in enumerate(documents)
        ]
        return cls(index=Retriever(passages, embeddings), **fields)

    def _get_relevant_documents(
        self, query: str, *, run_manager: Any = None, k: int | None = None, allow: Any = None
    ) -> list[Document]:
        return [
            Document(own.text, id=str(own.id), metadata=deepcopy(own.titled_metadata))
            for own, _ in self.index._search(query, self.k if k is None else k, allow)
        ]

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: Any = None, **options: Any
    ) -> list[Document]:
        return await run_in_executor(None, self._get_relevant_documents, query, **options)
