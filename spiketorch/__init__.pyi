from .checks import InputError as InputError, InputWarning as InputWarning
from .decoding.sequences.codec import SequencePrediction as SequencePrediction
from .decoding.sequences.lags import Lags as Lags
from .decoding.sequences.spec import Sequences as Sequences
from .decoding.signals.codec import SignalPrediction as SignalPrediction
from .decoding.signals.spec import Regression as Regression
from .decoding.trials.classification import Classification as Classification
from .decoding.trials.codec import Prediction as Prediction
from .decoding.trials.decoding import Decoding as Decoding
from .decoding.trials.yinyang import YinYang as YinYang
from .io.camera import event_frames as event_frames
from .io.reading import read_spikes as read_spikes
from .io.spikes import Spikes as Spikes
from .learning.optimizers import Adam as Adam, PlainSum as PlainSum
from .learning.regularizer import Regularizer as Regularizer
from .learning.rules import FILT as FILT, INST as INST, SPAN as SPAN, ReSuMe as ReSuMe
from .learning.scaling import Scaling as Scaling
from .learning.surrogate import Surrogate as Surrogate
from .model.constraint import Constraint as Constraint
from .model.cost import cost as cost
from .model.network import Network as Network
from .neurons.adex import AdEx as AdEx
from .neurons.adlif import AdLIF as AdLIF
from .neurons.alif import ALIF as ALIF
from .neurons.conductance_lif import ConductanceLIF as ConductanceLIF
from .neurons.cuba_lif import CubaLIF as CubaLIF
from .neurons.izhikevich import Izhikevich as Izhikevich
from .neurons.lif import LIF as LIF
from .neurons.resonator import Resonator as Resonator
from .report.figures import plot_curves as plot_curves, plot_spikes as plot_spikes
from .report.neuron_figure import plot_neuron as plot_neuron
from .store.loading import Run as Run, SimulationRun as SimulationRun, load_run as load_run
from .tasks.logic import Logic as Logic
from .tasks.mapping import Mapping as Mapping
from .tasks.noise import Noise as Noise
from .tasks.task import Task as Task
from .tracing.neuron import (
    Neuron as Neuron,
    PerNeuron as PerNeuron,
    normal_like as normal_like,
    spike as spike,
    uniform_like as uniform_like,
)
from .trained.decode import decode as decode
from .trained.fit import classify as classify, evaluate as evaluate, fit as fit, predict_sequences as predict_sequences
from .trained.model import Model as Model, Result as Result
from .training.architecture import Architecture as Architecture

__version__: str
