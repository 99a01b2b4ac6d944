"""`sstream rescore` on the cluster that runs this job. It takes that command's arguments.

ray job submit --working-dir jobs -- python rescore.py --help
"""

import sys

from sstream.cli.main import main

if __name__ == "__main__":
    main(["rescore", "--ray-address=auto", *sys.argv[1:]])
