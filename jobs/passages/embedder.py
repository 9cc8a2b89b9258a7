"""all-MiniLM-L6-v2 by ONNX Runtime, which is far lighter to install than PyTorch."""

import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import numpy.typing as npt

NAME = "Xenova/all-MiniLM-L6-v2"
_MOST_TOKENS = 256  # as in sentence-transformers


class MiniLM:
    """With `cache`, a file, no text is embedded twice."""

    def __init__(self, cache: Path | None = None) -> None:
        os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_TELEMETRY="1")
        import onnxruntime
        from tokenizers import Tokenizer, Truncation

        tokenizer = Tokenizer.from_file(_fetched("tokenizer.json"))
        tokenizer.padding, tokenizer.truncation = None, Truncation(max_length=_MOST_TOKENS)
        self._tokenizer = tokenizer.compile()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(
            _fetched("onnx/model.onnx"), options, providers=["CPUExecutionProvider"]
        )
        self._cache = cache or ":memory:"

    def __call__(self, texts: Sequence[str]) -> npt.NDArray[np.float32]:
        with closing(sqlite3.connect(self._cache, timeout=60)) as cache, cache:
            cache.execute("create table if not exists vectors (text primary key, vector)")
            query = "select vector from vectors where text = ?"
            stored = {text: cache.execute(query, [text]).fetchone() for text in texts}
            new = {text: self._embed(text) for text, row in stored.items() if not row}
            cache.executemany("insert or ignore into vectors values (?, ?)", new.items())
        return np.array([np.frombuffer(new.get(t) or stored[t][0], np.float32) for t in texts])

    def _embed(self, text: str) -> bytes:
        """The mean of its tokens' vectors."""
        ids = np.array([self._tokenizer.encode(text).ids])
        inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        return bytes(self._session.run(None, inputs)[0][0].mean(axis=0))


def _fetched(file: str) -> str:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(NAME, file)
    return cached if isinstance(cached, str) else hf_hub_download(NAME, file)
