"""Answer one query at a time, from a model and a network that stay in memory."""

from sprank.serving.ranker import Ranker

__all__ = ["Ranker"]
