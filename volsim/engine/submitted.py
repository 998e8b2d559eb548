"""What runs on the cluster when a job is submitted: `python -m volsim.engine.submitted`.

Clients of any release start this module, so its name and the request's `version` must not change.
"""

import json
import os
import sys
from pathlib import Path

from volsim._version import __version__
from volsim.errors import InputError, RunError, as_sentence

REQUEST = "request.json"


def _run() -> None:
    request = json.loads(Path(REQUEST).read_text("utf-8"))
    if request["version"] != __version__:
        raise InputError(
            f"the cluster has volsim {__version__}, and the job was checked by volsim "
            f"{request['version']}. Install the same version on both"
        )
    from volsim.data.files.text import as_path
    from volsim.engine.driver import run_job
    from volsim.engine.options import Options
    from volsim.results.jobs import load_job
    from volsim.results.notes import demand_success, notes, shortened

    files, here = request["files"], Path.cwd()
    places = {name: as_path(each["copy"]) for name, each in files.items()}
    job = load_job(request["job"], locate=lambda name: here / places.get(name, ""))
    job.originals.update({name: x["original"] for name, x in files.items() if "original" in x})
    os.chdir("/")  # Ray deletes the job's folder once the run leaves the cluster to summarise
    snapshot = run_job(job, Options(address="auto", **request["options"]))
    for line in shortened(notes(snapshot)):
        print(line, file=sys.stderr)
    demand_success(snapshot)


if __name__ == "__main__":
    try:
        _run()
    except (InputError, RunError) as error:
        print(as_sentence(error), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
