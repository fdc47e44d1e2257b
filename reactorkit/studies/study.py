"""`Study`: what `reactorkit run` and `reactorkit compare` carry out."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING

from reactorkit.reports.report import Report
from reactorkit.studies.request import Campaign, Request

if TYPE_CHECKING:  # a study without closed loops need not load the controllers
    from reactorkit.studies.trial import Trial


class Study(ABC):
    """`OwnStudy` serves study files and bare models, and `CaseStudy` the built-in studies."""

    can_compare: bool  # its closed loops are a `Trial`, which a campaign can repeat with other draws

    @abstractmethod
    def run(self, request: Request) -> Report: ...

    def compare(self, request: Request, campaign: Campaign) -> Report:
        from reactorkit.campaigns.campaign import check_size

        check_size(campaign.runs, campaign.seed or 0, campaign.workers, campaign.scheduler, campaign.timeout)
        return self.run(replace(request, campaign=campaign))


def run_trial(trial: "Trial", request: Request, *, save: bool = False) -> Report:
    """The campaign of the request or, without one, its first draw. `save` adds a file for each run of that draw."""
    from reactorkit.studies.monte_carlo import run_campaign
    from reactorkit.studies.single_draw import run_once

    if request.campaign:
        return run_campaign(request.name, trial, request.campaign, request.progress)
    return run_once(request.name, trial, request.progress, save=save)
