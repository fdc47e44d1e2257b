"""Late lumping for the dispersion reactor with delayed recycle: its exact modes, and the laws designed on them."""

from reactorkit.cases.delayed_recycle.modal.laws import ModalLQ, ModalMPC
from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.cases.delayed_recycle.modal.observer import OutletObserver
from reactorkit.cases.delayed_recycle.modal.spectrum import Spectrum

__all__ = ["ModalLQ", "ModalMPC", "Modes", "OutletObserver", "Spectrum"]
