"""Submitted jobs and batches."""

from weylwalk.handles.base import require_done, unknown
from weylwalk.handles.batch import Batch
from weylwalk.handles.job import Job

__all__ = ["Batch", "Job", "require_done", "unknown"]
