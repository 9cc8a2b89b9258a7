"""Against the real LangChain and LlamaIndex."""

import asyncio

import pytest

from sprank import Retriever
from tests.retriever.support import KANITOR, PASSAGES, Hashing, ids

pytestmark = [pytest.mark.slow, pytest.mark.lowest]
METADATA = {
    own["id"]: {"title": own["title"], "id": at, "text": {"of": [at, "any type"]}}
    for at, own in enumerate(PASSAGES)
}


@pytest.fixture(autouse=True)
def no_tracing(monkeypatch):
    monkeypatch.setenv("LANGSMITH_TRACING_V2", "false")


def test_langchain():
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings

    from sprank.retriever.langchain import SprankRetriever

    class Hashed(Embeddings):
        def embed_documents(self, texts):
            return Hashing()(texts).tolist()

        embed_query = None

    given = {p["id"]: Document(p["text"], id=p["id"], metadata=METADATA[p["id"]]) for p in PASSAGES}
    expected = [given[id] for id in ids(Retriever(PASSAGES, Hashing()).search(KANITOR, 3))]
    retriever = SprankRetriever.from_documents(given.values(), Hashed(), k=3)
    retriever.invoke(KANITOR)[0].metadata["text"].clear()
    assert retriever.invoke(KANITOR) == expected
    assert (retriever | len).batch([KANITOR, ""]) == [3, 0]
    assert asyncio.run(retriever.ainvoke(KANITOR, k=1)) == expected[:1]
    assert retriever.invoke(KANITOR, allow=[expected[1].id]) == expected[1:2]
    own = SprankRetriever(index=Retriever([{"id": 1, "title": "Lamp", "text": "amber", "page": 4}]))
    assert own.invoke("lamp") == [Document("amber", id="1", metadata={"title": "Lamp", "page": 4})]


def test_llama_index():
    from llama_index.core.embeddings import MockEmbedding
    from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode

    from sprank.retriever.llama_index import SprankRetriever

    class Hashed(MockEmbedding):
        def _get_text_embedding(self, text):
            return Hashing()([text])[0].tolist()

    source = {NodeRelationship.SOURCE: RelatedNodeInfo(node_id="book")}
    given = {
        p["id"]: TextNode(
            id_=p["id"], text=p["text"], metadata=METADATA[p["id"]], relationships=source
        )
        for p in PASSAGES
    }
    expected = [
        (given[id], score) for id, score in Retriever(PASSAGES, Hashing()).search(KANITOR, 3)
    ]
    retriever = SprankRetriever.from_nodes(given.values(), Hashed(64), similarity_top_k=3)
    for found in retriever.retrieve(KANITOR), asyncio.run(retriever.aretrieve(KANITOR)):
        assert [(own.node, own.score) for own in found] == expected
        assert found[0].node.ref_doc_id == "book"
    retriever.index.add([{"id": "p0", "text": "amber", "page": 4}])
    node = retriever.retrieve("amber")[0].node
    assert (node.node_id, node.text, node.metadata) == ("p0", "amber", {"page": 4})
