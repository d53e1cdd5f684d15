"""The built-in layers, for ``MLCC(layers=[...])``, and the types that a layer of your own is handed."""

from mlcc_ray.core.layer import Feedback, Layer, Proposal, Setup, View
from mlcc_ray.layers.bide import BiDE
from mlcc_ray.layers.classic import ClassicDE
from mlcc_ray.layers.cmaes import CMAES
from mlcc_ray.layers.cobide import CoBiDE
from mlcc_ray.layers.code import CoDE
from mlcc_ray.layers.epsde import EPSDE
from mlcc_ray.layers.gauss_newton import GaussNewton
from mlcc_ray.layers.ide import IDE
from mlcc_ray.layers.jade import JADE
from mlcc_ray.layers.jde import JDE
from mlcc_ray.layers.jso import JSO
from mlcc_ray.layers.local import Local
from mlcc_ray.layers.lshade import LSHADE
from mlcc_ray.layers.lsrtde import LSRTDE
from mlcc_ray.layers.mide import MIDE
from mlcc_ray.layers.model import ModelSearch
from mlcc_ray.layers.mpede import MPEDE
from mlcc_ray.layers.rdex import RDEx
from mlcc_ray.layers.sade import SaDE
from mlcc_ray.layers.shade import SHADE
from mlcc_ray.layers.sinde import SinDE

__all__ = [
    "CMAES",
    "EPSDE",
    "IDE",
    "JADE",
    "JDE",
    "JSO",
    "LSHADE",
    "LSRTDE",
    "MIDE",
    "MPEDE",
    "SHADE",
    "BiDE",
    "ClassicDE",
    "CoBiDE",
    "CoDE",
    "Feedback",
    "GaussNewton",
    "Layer",
    "Local",
    "ModelSearch",
    "Proposal",
    "RDEx",
    "SaDE",
    "Setup",
    "SinDE",
    "View",
]
