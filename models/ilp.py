"""The Ising linear perceptron: learning K weights of ±1 from N labelled examples."""

from typing import Any, Literal

import attrs
import numpy as np
import numpy.typing as npt

import factorgraph as fg
from factorgraph import Array, validators


@attrs.frozen(kw_only=True)
class IsingLinearPerceptron(fg.Model):
    """A teacher labels each example x, of ±1/√K, with x·w + noise, or with the sign of that. Defaults are the paper's.

    Parameters
    ----------
    weights : int
        K, the number of ±1 weights.
    examples : int
        N, the number of labelled examples.
    output : {"linear", "sign"}
        Whether a label is the noisy field or its sign.
    noise_variance, snr_db, ebn0_db, assumed_variance : float, optional
        As for `Model`.

    Examples
    --------
    >>> model = IsingLinearPerceptron(weights=200, examples=500, output="sign", noise_variance=0)
    >>> lesson = model.sample(seed=0)
    >>> round(model.learn(lesson.matrix, lesson.observations).generalisation_error(lesson.symbols), 4)
    0.0
    """

    dimensions = ("examples", "weights")
    default_noise_variance = 0.1

    weights: int = fg.parameter(500, "Number of weights, K.", validators.count())
    examples: int = fg.parameter(500, "Number of labelled examples, N.", validators.count())
    output: Literal["linear", "sign"] = fg.parameter(
        "linear", "Whether a label is the noisy field or its sign.", validators.one_of("linear", "sign")
    )

    def matrix(self, rng: np.random.Generator) -> fg.PackedMatrix:
        """N random examples of ±1/√K as rows, (N, K), packed."""
        return fg.PackedMatrix.random(*self.shape, rng, scale=self.weights**-0.5)

    def row_energy(self, load: float) -> float:
        """1 at any load, since each example has unit length."""
        return 1.0

    def true_likelihood(self) -> fg.Likelihood:
        """Gaussian noise for linear output, and a probit for sign output."""
        return fg.Probit(self.true_noise_variance()) if self.output == "sign" else super().true_likelihood()

    def assumed_likelihood(self) -> fg.Likelihood:
        """For sign output with no `assumed_variance`, the student knows the teacher's noise."""
        if self.output == "linear":
            return super().assumed_likelihood()
        return self.true_likelihood() if self.assumed_variance is None else fg.Probit(self.assumed_variance)

    def learn(self, examples: Any, labels: npt.ArrayLike, **options: Any) -> "Student":
        """Learn weights from labelled examples, of any number and size.

        Parameters
        ----------
        examples : array_like, or any other matrix that `fg.infer` takes
            (N, K).
        labels : array_like
            (N,); ±1 for sign output.
        **options
            They go to `fg.infer`. The likelihood is by default `assumed_likelihood`.

        Returns
        -------
        Student
            The trained perceptron.
        """
        return Student(fg.infer(examples, labels, **{"likelihood": self.assumed_likelihood(), **options}), self.output)


@attrs.frozen
class Student:
    """A trained perceptron.

    Attributes
    ----------
    result : Result
        The inference behind it.
    output : {"linear", "sign"}
        Whether a label is the field or its sign.

    Examples
    --------
    >>> student = IsingLinearPerceptron().learn([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2])
    >>> student.weights, student.predict([[1, -1]]).round(1)
    (array([ 1., -1.]), array([2.]))
    """

    result: fg.Result
    output: Literal["linear", "sign"]

    @property
    def weights(self) -> Array:
        """The most probable weights, (K,)."""
        return self.result.estimate

    def predict(self, inputs: npt.ArrayLike) -> Array:
        """The best guess of each input's label, which uses the posterior mean of the weights.

        Parameters
        ----------
        inputs : array_like
            (M, K).

        Returns
        -------
        array
            (M,); ±1 for sign output.
        """
        inputs, mean = validators.read_only(inputs), self.result.mean
        if inputs.shape[-1:] != mean.shape[-1:] or not np.isfinite(inputs).all():
            raise ValueError(f"inputs must be finite and of shape (M, {mean.shape[-1]}), not {inputs.shape}")
        field = np.inner(mean, inputs)
        return np.where(field >= 0, 1.0, -1.0) if self.output == "sign" else np.asarray(field)

    def generalisation_error(self, teacher: npt.ArrayLike) -> Any:
        """The error of `predict` on a new random input of unit length, against the noiseless teacher.

        Parameters
        ----------
        teacher : array_like
            The teacher's weights, (K,).

        Returns
        -------
        float
            The mean squared error for linear output, and the chance of the wrong sign for sign output. With several
            frames it is an array, with one for each.
        """
        teacher, mean = validators.read_only(teacher), self.result.mean
        if teacher.shape[-1:] != mean.shape[-1:]:
            raise ValueError(f"teacher must have {mean.shape[-1]} weights, but has shape {teacher.shape}")
        if self.output == "linear":
            error = np.mean((mean - teacher) ** 2, axis=-1)
        else:
            lengths = np.sqrt(np.vecdot(mean, mean) * np.vecdot(teacher, teacher))
            error = np.arccos(np.clip(np.vecdot(mean, teacher) / np.where(lengths > 0, lengths, 1), -1, 1)) / np.pi
        return error if np.ndim(error) else float(error)
