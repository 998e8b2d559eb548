"""Submit, follow and cancel volsim's jobs on a cluster, through Ray's Jobs API."""

import contextlib
import json
import logging
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests
from ray.exceptions import AuthenticationError
from ray.job_submission import JobSubmissionClient

from volsim._version import __version__
from volsim.engine.attach import TOKEN_ADVICE
from volsim.engine.embedded import environment
from volsim.engine.options import Options, refuse_relative
from volsim.engine.submitted import REQUEST
from volsim.errors import InputError, RunError, suggest
from volsim.spec.base import Job
from volsim.store.backends.local import LocalFolder, open_folder
from volsim.store.package import Package

_MAX_UPLOAD = 95 * 10**6  # Ray takes 100 MiB

_POLL_SECONDS = 0.5
_START_SECONDS = 120
_OUTAGE_SECONDS = 60  # following a job survives an outage this long
_BEGUN = re.compile(r" to compute\b|^Done", re.MULTILINE)
_PROGRESS = re.compile(r"^(?:\d+%: |Waiting|Loading|Summarising|Done).*", re.MULTILINE)
_RAYS_OWN = re.compile(r"^(Running entrypoint for job |\d{4}-\S+ \S+\s+INFO ).*\n", re.MULTILINE)


class Status(NamedTuple):
    id: str
    state: str  # pending, running, succeeded, failed or stopped
    ended: bool
    exit_code: int | None
    out: str
    detail: str


class Unreachable(InputError):
    pass


class _Sdk(JobSubmissionClient):
    def _do_request(self, *arguments: Any, **options: Any) -> Any:
        """Send a request with a time limit, which Ray's own method lacks."""
        return super()._do_request(*arguments, timeout=(10, 60), **options)


def _url(address: str) -> str:
    url = address if "://" in address else f"http://{address}"
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        is_http = parts.scheme in ("http", "https")
        if is_http and parts.hostname and "@" not in url and parts.port != 0:
            return url
    raise InputError("--address must be the URL of Ray's dashboard, such as http://127.0.0.1:8265")


def _stage(job: Job, options: Options, folder: Path) -> None:
    """Put the checked job and its files in the upload folder. Nothing else leaves this machine."""
    package = Package(job, LocalFolder(str(folder)))
    if (size := package.size()) > _MAX_UPLOAD:
        limit = f"The limit is {_MAX_UPLOAD // 10**6} MB"
        raise InputError(f"the job's files hold {size / 1e6:.0f} MB. {limit}")
    package.write()
    settings = {name: getattr(options, name) for name in ("out", "workers", "overwrite", "refresh")}
    request = {"version": __version__, "job": package.portable(job.resolved()), "options": settings}
    request["files"] = package.record()["files"]
    (folder / REQUEST).write_text(json.dumps(request), "utf-8")


class Client:
    """A client of Ray's Jobs API.

    Ray's SDK finds the token, and puts it only in request headers.
    """

    def __init__(self, address: str) -> None:
        self.url = _url(address)
        for name in ("dashboard_sdk", "job.sdk"):
            logging.getLogger(f"ray.dashboard.modules.{name}").setLevel(logging.ERROR)
        logging.getLogger("ray._private.runtime_env.packaging").setLevel(logging.ERROR)
        # Ray lets these variables override the address that it is given.
        with environment({"RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}):
            self._sdk = self._ask(_Sdk, self.url)

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Make a request of the cluster, and explain a failure."""
        try:
            return request(*arguments, **options)
        except AuthenticationError:
            raise InputError(
                f"the cluster at {self.url} needs its token, and got none or a wrong one. "
                f"{TOKEN_ADVICE}"
            ) from None
        except (ConnectionError, requests.ConnectionError, requests.Timeout):
            raise Unreachable(
                f"no Ray cluster answers at {self.url}. The address is that of its dashboard, "
                "usually on port 8265"
            ) from None
        except (RuntimeError, KeyError, requests.RequestException) as error:
            problem = f"{self.url} did not answer as Ray's Jobs API does: {str(error)[:200]}"
            raise Unreachable(problem) from None

    @classmethod
    def submit(cls, job: Job, options: Options) -> tuple["Client", str]:
        """Upload and submit a job. Returns the client and the job's id once it is accepted."""
        assert options.address is not None
        assert isinstance(options.out, str)
        folder = open_folder(options.out)
        refuse_relative(folder)
        stem = re.sub(r"[^A-Za-z0-9_-]+", "-", job.name).strip("-")[:40] or "job"
        name = f"{stem}-{secrets.token_hex(3)}"
        with tempfile.TemporaryDirectory(prefix="volsim-") as upload:
            _stage(job, options, Path(upload))
            client = cls(options.address)
            client._ask(
                client._sdk.submit_job,
                entrypoint="exec python -m volsim.engine.submitted",
                submission_id=name,
                metadata={"volsim": __version__, "out": str(folder)},
                # On cancel, the time that a run has to store its work before it is killed.
                runtime_env={"working_dir": upload, "env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": "60"}},
            )
        return client, name

    def _jobs(self) -> dict[str, Any]:
        jobs = sorted(self._ask(self._sdk.list_jobs), key=lambda job: job.start_time or 0)
        return {x.submission_id: x for x in jobs if x.submission_id and "volsim" in x.entrypoint}

    def require(self, name: str) -> None:
        if name not in (jobs := self._jobs()):
            hint = suggest(name, list(jobs)[-20:]) if jobs else ""
            raise InputError(f"the cluster has no volsim job {name}. {hint}".strip())

    def log(self, name: str) -> str:
        """The complete lines of a job's log so far, without Ray's own."""
        text = self._ask(self._sdk.get_job_logs, name)
        return _RAYS_OWN.sub("", text[: text.rfind("\n") + 1])

    def _status(self, job: Any) -> Status:
        state, log = job.status.value.lower(), ""
        with contextlib.suppress(Unreachable):  # a log goes with its node
            log = self.log(job.submission_id)
        lines = [] if state == "failed" else _PROGRESS.findall(log)
        detail = (lines or log.splitlines() or (job.message or "").splitlines()[:1] or [""])[-1]
        if job.driver_exit_code == 127 or "No module named 'volsim" in detail:
            detail = "volsim is not installed for the `python` that the cluster's head runs."
        out = (job.metadata or {}).get("out", "")
        has_ended = job.status.is_terminal()
        return Status(job.submission_id, state, has_ended, job.driver_exit_code, out, detail)

    def status(self, name: str) -> Status:
        return self._status(self._ask(self._sdk.get_job_info, name))

    def statuses(self) -> list[Status]:
        return [self._status(job) for job in self._jobs().values()]

    def _ended(self, name: str) -> bool:
        return bool(self._ask(self._sdk.get_job_status, name).is_terminal())

    def _await(self, name: str, is_over: Callable[[], object]) -> Status:
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline and not is_over():
            time.sleep(_POLL_SECONDS)
        return self.status(name)

    def await_start(self, name: str) -> Status:
        """Wait until the job passes or fails the checks that only the cluster can make."""
        return self._await(name, lambda: self._ended(name) or _BEGUN.search(self.log(name)))

    def follow(self, name: str) -> Iterator[str]:
        """The log, piece by piece, until the job ends."""
        shown, heard, ended = 0, time.monotonic(), False
        while not ended:
            try:
                ended, log = self._ended(name), self.log(name)
            except Unreachable as error:
                if time.monotonic() - heard > _OUTAGE_SECONDS:
                    raise RunError(f"{error}. The job may still be running") from None
            else:
                yield log[shown:]
                shown, heard = max(shown, len(log)), time.monotonic()
            if not ended:  # each poll fetches the whole log
                time.sleep(_POLL_SECONDS + min(shown / 20_000, 10))

    def cancel(self, name: str) -> Status:
        self._ask(self._sdk.stop_job, name)
        return self._await(name, lambda: self._ended(name))
