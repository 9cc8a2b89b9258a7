"""What needs scikit-learn's own classes. It is imported only once scikit-learn has been."""

from inspect import Parameter, signature
from typing import Any

from sklearn import exceptions
from sklearn.utils import InputTags, Tags, TargetTags
from sklearn.utils.metadata_routing import MetadataRequest

from sprank import errors


class NotFittedError(errors.NotFittedError, exceptions.NotFittedError):  # type: ignore[misc]
    """Caught as either library's."""


def tags() -> Any:
    inputs = InputTags(two_d_array=False)
    return Tags(estimator_type=None, target_tags=TargetTags(required=False), input_tags=inputs)


def metadata_request(estimator: object) -> Any:
    """Each method asks for its own keywords, and takes no weights of rows.

    A Pipeline routes `sample_weight` even if it is None, and fails unless some step names it.
    """
    request = MetadataRequest(owner=type(estimator).__name__)
    for method in ("fit", "predict", "score"):
        for name, parameter in signature(getattr(estimator, method)).parameters.items():
            if parameter.kind is Parameter.KEYWORD_ONLY:
                getattr(request, method).add_request(param=name, alias=True)
    request.score.add_request(param="sample_weight", alias=None)
    return request
