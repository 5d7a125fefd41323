from . import _processes
from ._versions import versioned


@versioned
def timeraw_import_dependencies():
    return _processes.BASE_IMPORT


@versioned
def timeraw_import_fastbms():
    return "import fastbms"


@versioned
def timeraw_small_job():
    _processes.python("-c", _processes.SMALL_JOB)
    return _processes.SMALL_JOB


@versioned
def timeraw_small_job_on_an_empty_cache():
    return _processes.EMPTY_CACHE + _processes.SMALL_JOB


timeraw_small_job_on_an_empty_cache.repeat = 1


@versioned
class EmptyCache:
    params = [list(_processes.COLD_JOBS)]  # noqa: RUF012
    param_names = ("job",)
    repeat, rounds = 1, 1

    def timeraw_job(self, job):
        return _processes.COLD_JOBS[job]
