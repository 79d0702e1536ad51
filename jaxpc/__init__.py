"""Probabilistic circuits in JAX: restructure them, multiply them, and reduce their depth."""

from jaxpc import leaves, nodes, plot
from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.frames import to_frame, with_columns
from jaxpc.circuit.from_nodes import from_nodes
from jaxpc.circuit.properties import (
    assume_deterministic,
    is_contiguous,
    is_decomposable,
    is_deterministic,
    is_smooth,
    is_structured,
)
from jaxpc.circuit.signed import SignedCircuit
from jaxpc.circuit.to_nodes import to_nodes
from jaxpc.constraints.automata.automaton import Automaton
from jaxpc.constraints.automata.circuits import dfa, regex
from jaxpc.constraints.grammars.dense import dense_pcfg
from jaxpc.constraints.grammars.grammar import Grammar
from jaxpc.constraints.grammars.parse import parse
from jaxpc.constraints.grammars.pcfg import pcfg, pcfg_grammar
from jaxpc.constraints.sums import sum_constraint
from jaxpc.constraints.vocabulary import Vocabulary
from jaxpc.decoding.base import Decoder
from jaxpc.decoding.choose import decoder
from jaxpc.decoding.from_grammar import grammar_decoder
from jaxpc.decoding.masking import masking_decoder
from jaxpc.decoding.particles import Particles, generate, sample_particles
from jaxpc.decoding.processor import logits_processor
from jaxpc.distillation import distill
from jaxpc.errors import FormatError, StructureError, TooLargeError
from jaxpc.inference.assignments import approximate_mode, mode, sample
from jaxpc.inference.best_paths import latent_paths
from jaxpc.inference.counting import derivation_count, model_count
from jaxpc.inference.evaluator import evaluator
from jaxpc.inference.expectations import expectation, log_expectation
from jaxpc.inference.filtering import latent_filter
from jaxpc.inference.information import (
    Estimate,
    entropy,
    estimate_entropy,
    estimate_kl_divergence,
    kl_divergence,
)
from jaxpc.inference.latents import latent_path, latent_posteriors, sample_latents
from jaxpc.inference.likelihood import (
    log_conditional,
    log_partition,
    log_prob,
    log_value,
    log_weighted_count,
)
from jaxpc.inference.marginal_mode import marginal_mode, plan_marginal_mode
from jaxpc.inference.marginals import marginals, moments
from jaxpc.inference.messages import approximate_log_partition
from jaxpc.inference.product_samples import WeightedSamples, estimate_log_partition, sample_product
from jaxpc.inference.signed_values import signed_log_value
from jaxpc.inference.tuning import fastest_structure
from jaxpc.io.bif import read_bif
from jaxpc.io.circuit_writers import write_psdd, write_sdd
from jaxpc.io.cnf import from_cnf
from jaxpc.io.ctrlg import read_ctrlg
from jaxpc.io.grammar import read_grammar
from jaxpc.io.hmm_libraries import from_dynamax, from_hmmlearn
from jaxpc.io.jpc import read_jpc
from jaxpc.io.nnf import read_nnf
from jaxpc.io.pgmpy import from_pgmpy
from jaxpc.io.psdd import read_psdd
from jaxpc.io.saving import load, save
from jaxpc.io.sdd import from_pysdd, read_sdd
from jaxpc.io.uai import read_uai
from jaxpc.io.vtree import read_vtree, write_vtree
from jaxpc.labelling.balanced import balanced_labelling
from jaxpc.labelling.contiguous import chain_labelling, segment_cover, segment_labelling
from jaxpc.labelling.greedy import greedy_labelling
from jaxpc.labelling.labelling import Labelling, check_labelling, is_valid_labelling
from jaxpc.labelling.separator import minimum_separator
from jaxpc.learning.counts import Counts, expected_counts
from jaxpc.learning.criteria import aic, bic, free_parameters
from jaxpc.learning.em import em_step, em_update
from jaxpc.learning.fit import History, fit_em
from jaxpc.learning.hclt import hclt
from jaxpc.learning.project import project
from jaxpc.models.emissions import MixtureEmission
from jaxpc.models.factorized import factorized
from jaxpc.models.factors import from_factors
from jaxpc.models.hmm import hmm, hmm_tables
from jaxpc.models.learned import operands, parameters, with_parameters
from jaxpc.models.linear_chain import linear_chain
from jaxpc.models.mixture import mixture
from jaxpc.models.random import quad_tree, random_circuit, random_hmm
from jaxpc.models.reduced import condition, marginalize
from jaxpc.models.signed import linear_combination, signed
from jaxpc.structure.latent_tree import LatentTree, covers
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.bayesian_network import (
    BayesianNetwork,
    augment,
    bayesian_network,
    latent_tree,
)
from jaxpc.transforms.length import with_length
from jaxpc.transforms.multiply import multiply, power
from jaxpc.transforms.normalize import normalize
from jaxpc.transforms.planning.blueprint import Plan
from jaxpc.transforms.planning.plan import plan, plan_product
from jaxpc.transforms.restructure import reduce_depth, restructure
from jaxpc.transforms.square import square
from jaxpc.transforms.support import support

__all__ = [
    "Automaton",
    "BayesianNetwork",
    "Circuit",
    "Counts",
    "Decoder",
    "Estimate",
    "FormatError",
    "Grammar",
    "History",
    "Labelling",
    "LatentTree",
    "MixtureEmission",
    "Particles",
    "Plan",
    "SignedCircuit",
    "StructureError",
    "TooLargeError",
    "Vocabulary",
    "Vtree",
    "WeightedSamples",
    "aic",
    "approximate_log_partition",
    "approximate_mode",
    "assume_deterministic",
    "augment",
    "balanced_labelling",
    "bayesian_network",
    "bic",
    "chain_labelling",
    "check_labelling",
    "condition",
    "covers",
    "decoder",
    "dense_pcfg",
    "derivation_count",
    "dfa",
    "distill",
    "em_step",
    "em_update",
    "entropy",
    "estimate_entropy",
    "estimate_kl_divergence",
    "estimate_log_partition",
    "evaluator",
    "expectation",
    "expected_counts",
    "factorized",
    "fastest_structure",
    "fit_em",
    "free_parameters",
    "from_cnf",
    "from_dynamax",
    "from_factors",
    "from_hmmlearn",
    "from_nodes",
    "from_pgmpy",
    "from_pysdd",
    "generate",
    "grammar_decoder",
    "greedy_labelling",
    "hclt",
    "hmm",
    "hmm_tables",
    "is_contiguous",
    "is_decomposable",
    "is_deterministic",
    "is_smooth",
    "is_structured",
    "is_valid_labelling",
    "kl_divergence",
    "latent_filter",
    "latent_path",
    "latent_paths",
    "latent_posteriors",
    "latent_tree",
    "leaves",
    "linear_chain",
    "linear_combination",
    "load",
    "log_conditional",
    "log_expectation",
    "log_partition",
    "log_prob",
    "log_value",
    "log_weighted_count",
    "logits_processor",
    "marginal_mode",
    "marginalize",
    "marginals",
    "masking_decoder",
    "minimum_separator",
    "mixture",
    "mode",
    "model_count",
    "moments",
    "multiply",
    "nodes",
    "normalize",
    "operands",
    "parameters",
    "parse",
    "pcfg",
    "pcfg_grammar",
    "plan",
    "plan_marginal_mode",
    "plan_product",
    "plot",
    "power",
    "project",
    "quad_tree",
    "random_circuit",
    "random_hmm",
    "read_bif",
    "read_ctrlg",
    "read_grammar",
    "read_jpc",
    "read_nnf",
    "read_psdd",
    "read_sdd",
    "read_uai",
    "read_vtree",
    "reduce_depth",
    "regex",
    "restructure",
    "sample",
    "sample_latents",
    "sample_particles",
    "sample_product",
    "save",
    "segment_cover",
    "segment_labelling",
    "signed",
    "signed_log_value",
    "square",
    "sum_constraint",
    "support",
    "to_frame",
    "to_nodes",
    "with_columns",
    "with_length",
    "with_parameters",
    "write_psdd",
    "write_sdd",
    "write_vtree",
]
