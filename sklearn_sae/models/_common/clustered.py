"""What the models of units share that can give each cluster an effect of its own."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ...base import Model
from ...carriers.clusters import Clusters
from ...carriers.estimates import Estimates
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, ClusterWarning, warn
from ...inputs.labels import Labels, factorize
from ...inputs.parameters import check_flag
from .effects import Effects, smallest_ratios

_NO_CLUSTERS = pd.Index([])


def read_clusters(sample: Sample) -> Clusters | None:
    """The clusters that were passed to ``fit``, by themselves or else in a design."""
    if "clusters" in sample.extras:
        return Clusters.inside(sample.codes, factorize(sample.extras["clusters"], "clusters"))
    design = sample.design
    if design is None or design.clusters is None:
        return None
    # The design's codes keep equal labels in different strata apart.
    codes = np.asarray(design.clusters, dtype=np.int64)
    clusters = Clusters.inside(sample.codes, Labels(codes, pd.RangeIndex(codes.max() + 1)))
    member = np.empty(len(clusters), dtype=np.int64)
    member[clusters.codes] = np.arange(len(sample))
    labels = design.cluster_labels
    return replace(clusters, labels=None if labels is None else labels[member])


class ClusteredModel(Model):
    """A model whose ``fit`` takes clusters. They arrive in ``_fit`` as ``sample.clusters``."""

    _released_behaviour = {"cluster_effects": False, "variance_floor": False}
    __metadata_request__fit = {"clusters": True, "design": True}

    _prepared: ClassVar[tuple[str, ...]] = ("_least_ratios",)
    cluster_effects: bool
    _had_clusters = False
    _least_ratios = (0.0, 0.0)

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        clusters: Any = None,
        design: Any = None,
    ) -> Self:
        """Fit to a survey.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
            One row per sampled unit. Text and ``category`` columns are categorical features.
        y : array-like of shape (n_samples,)
            The survey variable.
        groups : array-like, str or list of str, optional
            Each row's domain, or the column or columns of X that hold it. By default, X's
            named index.
        sample_weight : array-like or str, optional
            Survey weights (inverse inclusion probabilities), or the column of X that holds them.
        clusters : array-like or str, optional
            Each row's cluster, such as its village, or the column of X that holds it. Each
            cluster gets an effect of its own, inside its domain's.
        design : sampling.Design, optional
            Gives the weights, and the clusters unless ``clusters`` does.

        Returns
        -------
        self
        """
        return self._fit_inputs(X, y, groups, sample_weight, design=design, clusters=clusters)

    def _check_params(self) -> None:
        super()._check_params()
        check_flag("cluster_effects", self.cluster_effects)

    def _accept(self, sample: Sample) -> Sample:
        sample = super()._accept(sample)
        clusters = read_clusters(sample) if self.cluster_effects else None
        self._had_clusters = clusters is not None
        hidden = sample.design is not None and sample.design.hides_clusters
        if hidden and clusters is None and self.cluster_effects:
            warn(
                f"{type(self).__name__} takes the full weights of this design, but its replicates "
                "show no clusters, so the model has none and intervals may be too short. Pass "
                "clusters= if the file has them, or else cluster_effects=False.",
                ClusterWarning,
            )
        if clusters is not None and clusters.labels is not None:
            name = sample.extra_names.get("clusters")
            clusters = replace(clusters, labels=clusters.labels.rename(name)) if name else clusters
        if clusters is not None and len(clusters) == len(sample):
            warn(
                "Every cluster has one sampled unit, so cluster effects cannot be told from unit "
                "errors, and the model has none. If the population's clusters are few and large, "
                "the MSE is too small. Check the labels, or pass cluster_effects=False.",
                ClusterWarning,
            )
            clusters = None
        elif clusters is not None and len(clusters) == len(sample.domains):
            warn(
                "Every domain has one sampled cluster, so the variances of domains and of clusters "
                "cannot be told apart. Their sum is split evenly, and the MSE is rough. Sample two "
                "clusters in some domains, or pass cluster_effects=False if each domain is one.",
                ClusterWarning,
            )
        return replace(sample, clusters=clusters)

    def _set_floor(self, wanted: bool, has_effects: bool) -> None:
        """Find the least ratios of variances that errors are measured at. They ignore y."""
        if "_least_ratios" not in vars(self):
            for_u, for_v = smallest_ratios(self._sample)
            self._least_ratios = for_u * (wanted and has_effects), for_v * wanted

    def _set_effects(self, effects: Effects) -> None:
        """Publish the fitted attributes that describe the effects."""
        clusters = self._sample.clusters
        self.sigma2_u_, self.random_effects_ = float(effects.sigma2_u), effects.domain
        self.sigma2_cluster_, self.cluster_effects_ = float(effects.sigma2_cluster), effects.cluster
        if "clusters_" not in vars(self):
            self.clusters_ = (
                _NO_CLUSTERS.view() if clusters is None else clusters.index(self._sample.domains)
            )

    def _cluster_statistics(self) -> dict[str, Any]:
        """What ``summary`` says of the clusters."""
        clusters = self._sample.clusters
        return (
            {}
            if clusters is None
            else {"clusters": len(clusters), "sigma2_cluster": self.sigma2_cluster_}
        )

    def _warn_if_no_effects(self, can_be_estimated: bool) -> None:
        """Say why the domain variance is zero, where that leaves the estimates purely synthetic."""
        is_synthetic = not can_be_estimated or self.sigma2_cluster_ == 0
        if self._sample.labelled and self.sigma2_u_ == 0 and is_synthetic:
            warn_of_no_effects(can_be_estimated)

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        estimates = super()._transform(X, groups, N)
        counts = None if estimates.rows.frame is None else estimates.rows.frame.n_clusters
        if counts is not None and self.cluster_effects and not self._had_clusters:
            warn(
                f"The frame has {counts.sum():.0f} clusters, but the model was fitted without any, "
                "so intervals may be too short. Pass clusters= to fit, even for a simple random "
                "sample, or set cluster_effects=False.",
                ClusterWarning,
            )
        return estimates


def warn_of_no_effects(was_estimated: bool) -> None:
    """Say why the domain variance is zero."""
    if was_estimated:
        warn(
            "The domain variance sigma2_u is estimated at zero: the survey shows no differences "
            "between domains beyond the features, so the estimates are purely synthetic. "
            "EBLUP(method='bayes') allows for differences too small to show.",
            BoundaryWarning,
        )
    else:
        warn(
            "The domain variance sigma2_u cannot be estimated and is set to zero: there is one "
            "domain, or the features already tell all domains apart. The MSE of an unsampled "
            "domain is then too small.",
            BoundaryWarning,
        )
