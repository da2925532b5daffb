"""spark-submit [--py-files dyadspark.zip] jobs/run_experiment.py JOB.yaml... [the flags of `dyadspark run`]"""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Last on the path: a checkout serves only where the package is neither installed nor shipped.
    sys.path.append(str(Path(sys.argv[0]).resolve().parent.parent))
    from dyadspark.cli.commands import main

    main(["run", *sys.argv[1:]])
