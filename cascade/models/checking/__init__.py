"""The base of the doctor's model checks. A family's own checks are in its folder."""

from typing import Any

from cascade.models.checking import meaning
from cascade.models.checking.report import Report
from cascade.models.checking.samples import Samples
from cascade.settings import Settings
from cascade.settings.profiles import Role


class Checks:
    """The checks that suit any model. One instance examines all the roles that its model fills."""

    runs_on = "in this process"

    def __init__(self, settings: Settings, samples: Samples, report: Report) -> None:
        self.settings, self.samples, self.report = settings, samples, report

    async def before_loading(self, role: Role) -> bool:
        """Runs the checks that need no weights. Returns False if there is no use in loading the model."""
        return True

    async def when_loaded(self, role: Role, model: Any) -> None:
        await meaning.check(self.settings, role, model, self.samples, self.report)

    async def after_closing(self) -> None:
        """Runs once, when every model has given back its memory."""
