"""A real Slurm of two nodes on this machine, with all its files in one temporary folder."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

from processes import Processes, free_port, until

NODES = ("node1", "node2")

# The nodes claim more cores and memory than there are, so that the example scripts fit as they stand.
CONFIGURATION = """\
ClusterName=weylwalk
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=20
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/%n.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/%n.log
TmpFS={home}/%n
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
DefMemPerCPU=1000
ReturnToService=2
PartitionName=all Nodes=ALL Default=YES
"""
NODE = "NodeName={name} NodeHostname={name} NodeAddr=127.0.0.1 Port={port} CPUs=32 RealMemory=100000\n"


class Slurm(Processes):
    """munged, slurmctld, and a slurmd with a host name of its own for each node."""

    def __enter__(self):
        up = [name for name, interface in psutil.net_if_stats().items() if interface.isup]
        assert up == ["lo"], "Slurm listens on every interface, so run these tests by `make test-cluster`"
        try:
            self._start_daemons()
        except BaseException:
            super().__exit__()
            raise
        return self

    def _start_daemons(self):
        home = self.directory
        text = CONFIGURATION.format(host=socket.gethostname().split(".")[0], port=free_port(), home=home)
        text += "".join(NODE.format(name=name, port=free_port()) for name in NODES)
        (home / "slurm.conf").write_text(text)
        self.env = {
            "SLURM_CONF": str(home / "slurm.conf"),
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"]),
        }
        (home / "munge.key").touch(mode=0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        self.start(
            "munged",
            "--foreground",
            f"--socket={home}/munge.socket",
            *(f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")),
        )
        until((home / "munge.socket").exists, 20)
        self.start("slurmctld", "-D")
        for name in NODES:
            (home / name).mkdir()
            self.start("unshare", "--uts", "sh", "-c", f"hostname {name} && exec slurmd -D -N {name}")
        until(lambda: self.run("sinfo", "--noheader", "--format=%D %T") == f"{len(NODES)} idle", 60)

    def __exit__(self, *details):
        try:
            self.cancel_all()
        finally:
            super().__exit__(*details)

    def run(self, *command, env=None):
        """The output of one of Slurm's commands, which must succeed."""
        done = subprocess.run(
            list(map(str, command)),
            env=os.environ | self.env | (env or {}),
            cwd=self.directory,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *arguments, env=None):
        """The id of a new batch job."""
        return self.run("sbatch", "--parsable", "--output=job-%j.log", *arguments, env=env)

    def field(self, job, name):
        """A field of `scontrol show job`, such as JobState."""
        words = self.run("scontrol", "show", "job", job).split()
        return next(word.removeprefix(f"{name}=") for word in words if word.startswith(f"{name}="))

    def output(self, job):
        path = self.directory / f"job-{job}.log"
        return path.read_text() if path.exists() else ""

    def unfinished(self):
        time.sleep(0.2)  # Tests poll this, and each call starts a program.
        return self.run("squeue", "--noheader", "--format=%A").split()

    def wait(self, job):
        """The state in which a job ends."""
        until(lambda: job not in self.unfinished(), 240)
        return self.field(job, "JobState")

    def cancel_all(self):
        """End every job, and print the output of all for pytest's report."""
        for job in self.unfinished():
            self.run("scancel", job)
            self.wait(job)
        for path in self.directory.glob("job-*.log"):
            print(path.read_text())
            path.unlink()
