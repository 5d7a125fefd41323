from . import _releases, _targets


class Ratios:
    params = [list(_targets.TARGETS)]  # noqa: RUF012
    param_names = ("job",)
    timeout = 1800  # a study of 24 subjects is simulated first

    def setup(self, job):
        _releases.require(_targets.TARGETS[job].since)

    def track_cost(self, job):
        """Ours over the baseline, so that asv reads a rise as a regression."""
        ours, baseline = _targets.TARGETS[job].measure()
        return ours / baseline

    track_cost.unit = "of the baseline"
