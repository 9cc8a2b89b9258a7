"""The Retriever on public sets: its shipped models, its recall and its speed."""
