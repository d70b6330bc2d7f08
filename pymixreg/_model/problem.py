"""A specification with its data: what every fitter, sampler and result works on."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._components.logits.choices import alternatives_of
from pymixreg._components.passes import Pass
from pymixreg._data import limits
from pymixreg._data.frames import as_new_frame
from pymixreg._data.request import (
    AMONG,
    GROUP,
    MIXING,
    OUTCOMES,
    SAMPLING_WEIGHTS,
    SURVEY,
    owner_of,
)
from pymixreg._data.roles import CONDITIONS
from pymixreg._data.rows import Rows, Source
from pymixreg._data.survey import SurveyDesign
from pymixreg._data.table import Table, new_table
from pymixreg._messages import UnsupportedError, counted
from pymixreg._model.named_restrictions import NamedRestrictions
from pymixreg._model.naming import NamedModel
from pymixreg._model.specification import Specification
from pymixreg._parameters.restrictions import Restrictions
from pymixreg.families._joint import JointFamilies
from pymixreg.families._options import FamilyOptions
from pymixreg.mixing._contract import MixingOptions


@dataclass(frozen=True, eq=False)
class Problem(NamedModel):
    source: Source
    family_options: FamilyOptions
    mixing_options: MixingOptions
    constants: Mapping[Hashable, float] = field(default_factory=dict)
    """Columns that the user gave as one number, and that new data therefore need not have."""
    named_restrictions: NamedRestrictions = field(default_factory=NamedRestrictions)
    whole: "Problem | None" = None
    """If this is one of several responses, the model of them all, which alone tells the classes."""

    has_rows: ClassVar[bool] = True
    """False for a result that was saved without its data."""

    @classmethod
    def bind(
        cls, table: Table, k: int, family: FamilyOptions, mixing: MixingOptions, **more: Any
    ) -> "Problem":
        family = family._settled(table)
        family._check(table)
        spec = Specification(family._bind(table, k), mixing._bind(table, k))
        if spec.markov and not spec.components.traits.parametric:
            raise ValueError(
                f"The {spec.components.name} family has no likelihood to maximise, so it cannot "
                "estimate a Markov chain. Choose a parametric family."
            )
        if spec.choices and not spec.given_proportions.separable:
            raise ValueError(
                f"Choices take constant or logistic proportions, not {spec.mixing.name} ones."
            )
        if table.rows.entry is not None and not spec.separable:
            raise ValueError(
                "entry divides each likelihood by that row's own chance of entering, so it needs "
                f"constant or logistic proportions, and not {spec.mixing.name} ones."
            )
        problem = cls(spec, table, more.pop("source", table.rows), family, mixing, **more)
        if problem.named_restrictions:
            problem = problem.restricted(problem.named_restrictions.restrictions(problem, problem))
        problem.checked().require_possible(table)
        if table.rows.strata is not None and not problem.design_df:
            raise ValueError(
                "Every stratum has only one cluster, so the design has no degrees of freedom. "
                "Pool some strata."
            )
        return problem

    def restricted(self, restrictions: Restrictions) -> "Problem":
        return replace(self, spec=self.spec.restricted(restrictions))

    def require_possible(self, table: Table) -> None:
        """Refuse the units that no component could have made, whatever the parameters."""
        rows, components = table.rows, self.spec.components
        self.spec.mixing.require_possible(table)
        if components.traits.families.any():
            params = self.spec.layout.unpack(np.zeros(self.spec.layout.size))
            with np.errstate(all="ignore"):
                impossible = (Pass(components).log_density(rows, params) == -np.inf).all(axis=0)
            table.refuse_rows(
                rows.by_row(impossible),
                "One component must be able to have all the responses of a "
                f"{'row' if rows.group is None else 'group'}, and it must be the one that any "
                "label names",
            )

    def checked(self) -> "Problem":
        spec, k = self.spec, self.k
        if k > limits.MOST_COMPONENTS:
            raise UnsupportedError(f"k is {k:,}, and the limit is {limits.MOST_COMPONENTS}.")
        spec.restrictions.require_components(k)
        n_coefficients = sum(
            p.constraint.size for p in spec.layout.parameters if p.basis is not None
        )
        limits.require_few_parameters(k, spec.parametric and spec.layout.size, n_coefficients)
        rows = self.table.rows
        weights = rows.row_weights
        n_rows = self.source.n_rows if weights is None else np.maximum(weights, 1).sum()
        if n_rows < spec.components.traits.rows_needed:
            raise UnsupportedError(
                f"k={k} needs at least {spec.components.traits.rows_needed} rows for this model, "
                f"but the data have {n_rows:g}."
            )
        if max(self.source.n_units, self.source.total_weight) < k:
            raise UnsupportedError(
                f"k={k} needs at least {k} groups, but the data have {self.source.n_units}."
            )
        return self

    def with_k(self, k: int) -> "Problem":
        if k != self.k and self.named_restrictions and self.spec.components.traits.families.any():
            raise ValueError(
                "k cannot be varied for a list of families together with fixed, labels or a "
                "partial shared, since the numbers of the components would shift. Build the model "
                "for each k yourself."
            )
        if not (self.named_restrictions.fixed or self.named_restrictions.shared) or k == self.k:
            return replace(self, spec=self.spec.with_k(k)).checked()
        unrestricted = replace(self, spec=self.spec.restricted(Restrictions()))
        resized = replace(self, spec=unrestricted.spec.with_k(k))
        restrictions = self.named_restrictions.restrictions(unrestricted, resized)
        return resized.restricted(restrictions).checked()

    def with_table(self, table: Table) -> "Problem":
        """The same model on other data, which were encoded alike."""
        options = self.family_options, self.mixing_options
        return Problem.bind(
            table,
            self.k,
            *options,
            constants=self.constants,
            named_restrictions=self.named_restrictions,
        )

    @cached_property
    def by_response(self) -> dict[str, "Problem"]:
        """For each of several formulas, the model of its response alone."""
        if not isinstance(self.family_options, JointFamilies):
            return {}
        problems, members = {}, self.family_options.members.items()
        for (name, family), spec in zip(members, self.spec.by_response, strict=True):
            table = self.table.of_response(name)
            source = table.rows if self.has_rows else self.source
            problems[name] = replace(
                self, spec=spec, table=table, source=source, family_options=family, whole=self
            )
        return problems

    def among_own_rows(self, by_row: Array) -> Array:
        """From values for the rows of the whole model to those for the rows of this one."""
        return by_row if self.whole is None else by_row[..., self.table.kept]

    @property
    def partitioned(self) -> bool:
        return not isinstance(self.source, Rows)

    @property
    def for_workers(self) -> "Problem":
        """Workers need the model, but not the partitions of the fit."""
        return replace(self, source=self.table.rows) if self.partitioned else self

    @property
    def survey(self) -> list[str]:
        """Which of `strata`, `cluster` and `sampling_weights` the model has."""
        return [name for name in SURVEY if name in self.table.encoder.plan.request.columns]

    @cached_property
    def survey_design(self) -> SurveyDesign | None:
        if not self.survey:
            return None
        table = (self.whole or self).table
        return SurveyDesign.of(table.rows, table.empty_clusters)

    @cached_property
    def design_df(self) -> float:
        """A survey's degrees of freedom: the clusters less the strata. Otherwise infinite."""
        return np.inf if self.survey_design is None else float(self.survey_design.df)

    def spread_of(self, key: Hashable) -> float | None:
        """The standard deviation of a numeric column in the data of the fit, if that is known."""
        return float(self.table.frame[key].std(ddof=0))

    @property
    def size_in_words(self) -> str:
        unit, columns = "group", self.table.encoder.plan.request.columns
        if self.table.rows.group is None:
            unit = "row"
        elif AMONG in columns and columns[AMONG] == columns[GROUP]:
            unit = "choice"
        words, rows = counted(self.source.total_weight, unit), self.table.rows
        if rows.steps is not None and rows.steps.n_sequences > 1:
            is_sample, blocks = SAMPLING_WEIGHTS in self.survey, rows.as_blocks
            words += (
                f" in {counted(blocks.n_units if is_sample else blocks.total_weight, 'sequence')}"
            )
        timeline = self.table.timeline
        if timeline is not None and (n_skipped := timeline.steps.count - len(timeline.step)):
            words += f", with {counted(n_skipped, 'skipped step')}"
        return words

    def new_frame(self, data: Any) -> pd.DataFrame:
        """New data as a frame. An argument that was given as one number holds for them too."""
        plan = self.table.encoder.plan
        frame = as_new_frame(data, list(plan.predictors or plan.responses))
        return frame.assign(**{str(name): value for name, value in self.constants.items()})

    def _require_whole_choices(self, among: pd.Series, group: Hashable) -> None:
        """Labels that restart in each group would merge choices, which shows in their size."""
        if self.has_rows:
            sizes = alternatives_of(self.table.rows).sizes
            restarts = self.table.frame[self.table.encoder.plan.key_of(AMONG)].nunique() < len(
                sizes
            )
            largest = among.value_counts().max()
            if not (restarts and largest > sizes.max() and largest >= 2 * sizes.min()):
                return
        raise ValueError(
            f"The data have no column {group!r}, and {among.name!r} may restart within it, so it "
            "is not known which rows are one choice. Add that column. Any labels will do."
        )

    def with_blanks(
        self, frame: pd.DataFrame, responses: Collection[str] | None = None
    ) -> pd.DataFrame:
        """Add the columns of some of several responses; by default, of those that the data lack."""
        plan = self.table.encoder.plan
        if responses is None:
            lacking = [n for n, own in plan.members.items() if not own.has_responses(frame.columns)]
            responses = lacking if len(lacking) < len(plan.members) else []
        names = plan.columns_for(part for part in plan.uses if owner_of(part) in responses)
        blanks = [name for name in names if name not in frame]
        return frame.assign(**{str(name): None for name in blanks}) if blanks else frame

    def encode(
        self,
        data: Any,
        predictors: bool = True,
        proportions: bool = True,
        design: bool = False,
        response: bool = False,
        spread: bool = False,
        optional: Collection[str | None] = (),
        in_sequences: bool = True,
    ) -> Table:
        """Read new data, which need only have the columns that the question uses.

        `spread` stands for the predictors of parameters such as sigma, and for those of random
        effects. `design` stands for all that it takes to draw a response: trials, totals and
        groups too. The `optional` parts, such as the weights, are read if the data have their
        columns.
        """
        plan, frame = self.table.encoder.plan, self.new_frame(data)
        parts = [*plan.request.mean_parts] if predictors else []
        if AMONG in plan.uses:
            parts += [AMONG, GROUP]
            among, group = (plan.request.columns[part] for part in (AMONG, GROUP))
            if among in frame and group not in frame and not (design or response):
                self._require_whole_choices(frame[among], group)
                frame = frame.assign(**{str(group): frame[among]})
        if proportions:
            parts.append(MIXING)
        if spread or design or response:
            parts += plan.request.row_designs
        if design or response:
            parts += [GROUP, *CONDITIONS]
            parts += plan.parts_of_steps(frame.columns) if in_sequences else []
        if response or (design and plan.request.kind == "counts"):
            parts += OUTCOMES
        parts += [p for p, used in plan.uses.items() if p in optional and set(used) <= {*frame}]
        table = new_table(self.table.encoder, self.with_blanks(frame) if response else frame, parts)
        if response:
            self.family_options._check(table)
            self.require_possible(table)
        return table
