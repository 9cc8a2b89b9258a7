"""Against the real LangChain and LlamaIndex."""

import asyncio
import datetime

import numpy as np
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

        def embed_query(self, text):
            return self.embed_documents([text])[0]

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

        _get_query_embedding = _get_text_embedding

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


@pytest.mark.parametrize("framework", ["langchain", "llama_index"])
def test_a_question_is_embedded_as_one_also_after_loading(framework, tmp_path):
    """Models such as E5 put another prefix before it. This one turns it into "door"."""
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from llama_index.core.embeddings import MockEmbedding
    from llama_index.core.schema import TextNode

    from sprank.retriever import langchain, llama_index

    class ForLangChain(Embeddings):
        def embed_documents(self, texts):
            return Hashing()(texts).tolist()

        def embed_query(self, text):
            return self.embed_documents(["door"])[0]

    class ForLlamaIndex(MockEmbedding):
        def _get_text_embedding(self, text):
            return Hashing()([text])[0].tolist()

        def _get_query_embedding(self, query):
            return self._get_text_embedding("door")

    texts = "lamp", "door", "wick"
    if framework == "langchain":
        model, documents = ForLangChain(), map(Document, texts)
        index = langchain.SprankRetriever.from_documents(documents, model).index
    else:
        model, nodes = ForLlamaIndex(64), [TextNode(text=text) for text in texts]
        index = llama_index.SprankRetriever.from_nodes(nodes, model).index
    index.save(tmp_path)
    for own in index, Retriever.load(tmp_path, model):
        assert [own.passage(id)["text"] for id, _ in own.search("gate", 1)] == ["door"]


@pytest.mark.parametrize("name", ["embedding", "search_kwargs"])
def test_langchain_refuses_a_vector_stores_arguments(name):
    from sprank.retriever.langchain import SprankRetriever

    with pytest.raises(ValueError, match=name):
        SprankRetriever.from_documents([], **{name: {}})


def test_llama_index_keeps_excluded_keys_from_the_language_model(tmp_path):
    from llama_index.core.schema import MetadataMode, TextNode

    from sprank.retriever.llama_index import SprankRetriever

    hidden = {"day": datetime.date(2024, 1, 2), "vector": np.ones(2)}
    nodes = [TextNode(text="amber", metadata=hidden, excluded_llm_metadata_keys=list(hidden))]
    (made := SprankRetriever.from_nodes(nodes)).index.save(tmp_path)
    for own in made, SprankRetriever(Retriever.load(tmp_path), nodes=nodes):
        assert own.retrieve("amber")[0].get_content(MetadataMode.LLM) == "amber"
