"""`sstream selftrain` on the cluster that runs this job. It takes that command's arguments.

ray job submit --working-dir jobs -- python selftrain.py --help
"""

import sys

from sstream.cli.main import main

if __name__ == "__main__":
    main(["selftrain", "--ray-address=auto", *sys.argv[1:]])
