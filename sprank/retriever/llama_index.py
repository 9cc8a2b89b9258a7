"""A Retriever for LlamaIndex. It needs the extra `llama-index`."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, Self

from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.retrievers import BaseRetriever
from llama_index.core.schema import BaseNode, NodeWithScore, QueryBundle, TextNode

from sprank.retriever import Retriever
from sprank.shapes.passages.corpus import Passage


class SprankRetriever(BaseRetriever):
    """Returns the best `similarity_top_k` passages of `index`.

    An index keeps only text and metadata. Those of `nodes` that it holds come back whole.
    """

    def __init__(
        self,
        index: Retriever,
        similarity_top_k: int = 5,
        *,
        nodes: Iterable[BaseNode] = (),
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.index, self.similarity_top_k = index, similarity_top_k
        self._nodes = {node.node_id: node for node in nodes}

    @classmethod
    def from_nodes(
        cls, nodes: Iterable[BaseNode], embed_model: BaseEmbedding | None = None, **options: Any
    ) -> Self:
        """The nodes come back whole, with their relationships. Metadata may have a `title`."""
        nodes = list(nodes)
        passages = [
            {"id": own.node_id, "text": own.get_content(), "metadata": own.metadata}
            | {"title": own.metadata.get("title")}
            for own in nodes
        ]
        return cls(Retriever(passages, embed_model), nodes=nodes, **options)

    def _retrieve(self, query_bundle: QueryBundle) -> list[NodeWithScore]:
        found = self.index._search(query_bundle.query_str, self.similarity_top_k, None)
        return [NodeWithScore(node=self._node(passage), score=score) for passage, score in found]

    def _node(self, passage: Passage) -> BaseNode:
        given, metadata = self._nodes.get(id := str(passage.id)), passage.titled_metadata
        if given and given.get_content() == passage.text:
            return given.model_copy(update={"metadata": metadata}).model_copy(deep=True)
        return TextNode(id_=id, text=passage.text, metadata=deepcopy(metadata))
