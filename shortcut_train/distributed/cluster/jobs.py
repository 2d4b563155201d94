"""Ray's Jobs API, spoken as plain HTTP so that the user's process need not import Ray."""

import json
import time
import uuid
from dataclasses import dataclass, field
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Any

from shortcut_train.distributed.cluster.tunnel import Tunnel
from shortcut_train.errors import RunError

STOP_SECONDS = 60


@dataclass(frozen=True)
class Job:
    name: str
    status: str  # PENDING, RUNNING, SUCCEEDED, FAILED or STOPPED
    message: str
    exit_status: int | None

    @property
    def active(self) -> bool:
        return self.status in ("PENDING", "RUNNING")


def new_job_name(run_id: str) -> str:
    """Ray never takes a name twice, so each attempt at a run has its own."""
    return f"{_prefix(run_id)}{uuid.uuid4().hex[:8]}"


def _prefix(run_id: str) -> str:
    return f"shortcut-train-{run_id}-"


@dataclass(frozen=True)
class Jobs:
    tunnel: Tunnel
    token: str = field(repr=False)

    def check(self) -> None:
        """Raise soon if Ray does not answer. Later requests are patient, since a head at work is slow."""
        self._request("GET", "/api/version", timeout=15)

    def of_run(self, run_id: str) -> list[Job]:
        jobs = [_job(details) for details in self._request("GET", "/api/jobs/")]
        return [job for job in jobs if job.name.startswith(_prefix(run_id))]

    def get(self, name: str) -> Job:
        return _job(self._request("GET", f"/api/jobs/{name}"))

    def submit(self, name: str, command: str) -> None:
        self._request("POST", "/api/jobs/", {"submission_id": name, "entrypoint": command})

    def log(self, name: str) -> str:
        return str(self._request("GET", f"/api/jobs/{name}/logs")["logs"])

    def stop(self, name: str) -> None:
        """Stop a job, and wait until it has ended."""
        self._request("POST", f"/api/jobs/{name}/stop")
        deadline = time.monotonic() + STOP_SECONDS
        while self.get(name).active:
            if time.monotonic() > deadline:
                raise RunError(f"The job did not stop within {STOP_SECONDS} s.")
            time.sleep(0.5)

    def _request(self, method: str, path: str, body: object = None, *, timeout: float = 90) -> Any:
        # Once the tunnel has closed, its port may be anyone's, and must not be sent the token.
        self.tunnel.check()
        host = self.tunnel.host
        # Not urllib, which would send the token to whatever proxy the environment names.
        connection = HTTPConnection(self.tunnel.dashboard.removeprefix("http://"), timeout=timeout)
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        try:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode(errors="replace")
        except (OSError, HTTPException) as error:
            self.tunnel.check(wait=1)
            # `ray up` ends running jobs, so it is advised only when Ray is not there.
            if self.tunnel.forwarding_refused:
                raise RunError(
                    f"The ssh server of the head, {host}, forbids port forwarding, which is the way to Ray's "
                    "dashboard. Ask for `AllowTcpForwarding local` there and a key without `no-port-forwarding`, "
                    "or log in to the head and type the command there."
                ) from None
            if isinstance(error, TimeoutError):
                raise RunError(
                    f"Ray on {host} did not answer within {timeout:g} s. The head may be busy, so try again. "
                    "Its jobs may well be running."
                ) from None
            raise RunError(
                f"The head, {host}, can be reached, but Ray does not answer there. Start it with `ray up`."
            ) from None
        finally:
            connection.close()
        if response.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise RunError(
                f"Ray on {host} refused the token in its own ~/.ray/auth_token. Check that the cluster file "
                "has `auth_mode: token`, and run `ray up` again, which ends every job that is running."
            )
        if response.status != HTTPStatus.OK:
            cause = text.strip().rpartition("\n")[2].rstrip(".")
            raise RunError(f"Ray on {host} answered {response.status}: {cause}.")
        return json.loads(text)


def _job(details: dict[str, Any]) -> Job:
    # Drivers that were started on the head itself are listed too, with no name.
    name = details.get("submission_id") or ""
    return Job(name, details["status"], details.get("message") or "", details.get("driver_exit_code"))
