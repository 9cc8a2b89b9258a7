"""`sprank train` as a Ray job: ray job submit --working-dir . -- python jobs/train.py DATA ..."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))  # the package beside this folder
    from sprank.cli import main

    main(["train", *sys.argv[1:]])
