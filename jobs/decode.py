"""`sstream decode` on the cluster that runs this job. It takes that command's arguments.

ray job submit --working-dir jobs -- python decode.py --help
"""

import sys

from sstream.cli.main import main

if __name__ == "__main__":
    main(["decode", "--ray-address=auto", *sys.argv[1:]])
