from .circuit import Circuit as Circuit
from .parts import Connection as Connection, Input as Input, Poisson as Poisson, Population as Population
from .recording import Activity as Activity, Record as Record
from .rules import (
    STDP as STDP,
    InhibitorySTDP as InhibitorySTDP,
    OnlineReSuMe as OnlineReSuMe,
    OnlineScaling as OnlineScaling,
    Plasticity as Plasticity,
    RewardSTDP as RewardSTDP,
    TripletSTDP as TripletSTDP,
)
from .simulation import Simulation as Simulation
from .values import Normal as Normal, Uniform as Uniform
