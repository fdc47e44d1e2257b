"""Late lumping for the dispersion reactor with delayed recycle: its exact modes, and the laws designed on them."""

from reactorkit.recycle.laws import ModalLQ, ModalMPC
from reactorkit.recycle.modes import Modes
from reactorkit.recycle.observer import OutletObserver
from reactorkit.recycle.spectrum import Spectrum

__all__ = ["ModalLQ", "ModalMPC", "Modes", "OutletObserver", "Spectrum"]
