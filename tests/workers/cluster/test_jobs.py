"""Jobs through Ray's Jobs API on several nodes. Each ends in the model of an undisturbed run."""

import json
import shlex
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import psutil
import pytest

from tests.workers.cluster.processes import PATIENCE, PROJECT, actors_below, python, wait_until
from tests.workers.cluster.runs import STEPS, has_checkpoint, saved_step

pytestmark = pytest.mark.slow

IMPATIENT = {"env_vars": {"SPRANK_FAULT_TIMEOUT": "4", "SPRANK_JOIN_TIMEOUT": "1"}}


@dataclass
class Job:
    client: object
    name: str

    def ending(self, status):
        """Wait for the job's end, check how it ended, and give its log."""
        wait_until(lambda: self.client.get_job_status(self.name).is_terminal())
        info, log = self.client.get_job_info(self.name), self.client.get_job_logs(self.name)
        assert (info.status if status == "STOPPED" else info.driver_exit_code) == status, log
        assert "Traceback" not in log
        return log


@pytest.fixture
def submit(cluster):
    """Run the checkout's scripts in place, where their kernels are compiled already."""
    from ray.job_submission import JobSubmissionClient

    headers = {"Authorization": f"Bearer {cluster.token}"}
    client, jobs = JobSubmissionClient(cluster.jobs_url, headers=headers), []

    def submit(script, *arguments):
        words = ["python", PROJECT / "jobs" / f"{script}.py", *arguments]
        name = client.submit_job(
            entrypoint=shlex.join(map(str, words)),
            runtime_env=IMPATIENT,
        )
        jobs.append(name)
        return Job(client, name)

    yield submit
    for name in jobs:
        client.stop_job(name)


@contextmanager
def paused_in_mid_run(cluster, run):
    """Hold the driver still, so that it cannot finish before the fault."""
    wait_until(lambda: has_checkpoint(run))
    [*_, driver] = (p for p in cluster.process.children(recursive=True) if _mentions(p, run))
    driver.suspend()
    try:
        yield
    finally:
        driver.resume()


def _mentions(process, path):
    try:
        return str(path) in process.cmdline()
    except psutil.NoSuchProcess:
        return False


def ray_job_submit(cluster, *words, flags=("--working-dir", ".")):
    """The documented command, which by default uploads the checkout."""
    command = "job", "submit", "--address", cluster.jobs_url, *flags, "--", "python"
    with python("-m", "ray.scripts.scripts", *command, *words, env=cluster.environment) as process:
        out, messages = process.communicate(timeout=PATIENCE)
        return process.returncode, out + messages


def test_a_stopped_job_leaves_a_checkpoint_to_resume_from(cluster, example, submit, tmp_path):
    command = *example.train(tmp_path), "--resume", "--checkpoint-every", 3600
    job = submit(*command)
    with paused_in_mid_run(cluster, tmp_path):
        job.client.stop_job(job.name)
        time.sleep(0.3)  # for Ray's SIGTERM to be on its way
    log = job.ending("STOPPED")
    assert (step := saved_step(tmp_path)) < STEPS
    assert f"Stopped at step {step:,}" in log
    assert f"Resuming from step {step:,}" in submit(*command).ending(0)
    example.check(tmp_path)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [(psutil.Process.kill, "its process"), (psutil.Process.suspend, "did not answer for 4 s")],
)
def test_a_killed_or_frozen_actor_is_replaced(cluster, example, submit, tmp_path, harm, reason):
    job = submit(*example.train(tmp_path), "--workers", 2)
    with paused_in_mid_run(cluster, tmp_path):
        harm(victim := actors_below(cluster.process)[-1])
    assert reason in job.ending(0)
    example.check(tmp_path)
    victim.wait(PATIENCE)


def test_a_job_has_an_actor_on_each_node_and_outlives_one(cluster, example, tmp_path):
    words = PROJECT / "jobs/train.py", *example.train(tmp_path)[1:]
    flags = "--runtime-env-json", json.dumps(IMPATIENT)
    with ExitStack() as node, ThreadPoolExecutor() as thread:
        node.enter_context(cluster.extra_node(2))
        wait_until(lambda: not actors_below(cluster.process))
        job = thread.submit(ray_job_submit, cluster, *words, flags=flags)
        with paused_in_mid_run(cluster, tmp_path):
            assert len(actors_below(cluster.process)) == 3
            node.close()
        status, log = job.result()
    assert status == 0, log
    assert "Using 4 threads on 3 nodes" in log
    assert "Going on with 2 of 3 workers" in log
    example.check(tmp_path)


def test_a_network_reaches_every_node_also_a_new_worker(cluster, network, submit, tmp_path):
    run, scores = tmp_path / "run", tmp_path / "scores.csv"
    job = submit(*network.train(run), "--workers", 2)
    with paused_in_mid_run(cluster, run):
        actors_below(cluster.process)[-1].kill()
    assert "Lost worker" in job.ending(0)
    network.check(run)
    submit("rank", network.data, run, "--out", scores).ending(0)
    assert scores.read_bytes() == network.scores.read_bytes()


def test_too_many_workers_end_in_a_message(example, submit, tmp_path):
    assert "cannot give 50 workers" in submit(*example.train(tmp_path), "--workers", 50).ending(1)


def test_data_run_and_scores_on_s3(example, submit, bucket):
    bucket.upload(example.data, "data")
    data, run = bucket.uri("data"), bucket.uri("run")
    submit("train", data, "--out", run, "--resume", "--steps", 100, "--workers", 0).ending(0)
    log = submit("train", data, "--out", run, "--resume", "--steps", STEPS).ending(0)
    assert "Resuming from step 100" in log
    assert bucket.read("run/model.json") == example.model
    submit("rank", data, run, "--out", bucket.uri("scores.csv")).ending(0)
    assert bucket.read("scores.csv") == example.scores.read_bytes()
    assert not [key for key in bucket.keys("") if key.endswith(".tmp")]


def test_an_uploaded_checkout_runs(cluster, example, tmp_path):
    words = "jobs/rank.py", example.data, example.run, "--out", tmp_path / "s.csv", "--workers", 1
    status, log = ray_job_submit(cluster, *words)
    assert status == 0, log
    assert (tmp_path / "s.csv").read_bytes() == example.scores.read_bytes()


def test_an_output_that_would_vanish_is_refused(cluster, example):
    status, log = ray_job_submit(cluster, "jobs/train.py", example.data, "--out", "run")
    assert status == 1
    assert "failed with exit code 2" in log
    assert "temporary working folder" in log
