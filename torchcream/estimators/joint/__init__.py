"""The joint estimator of the directions and the array's errors."""

from torchcream.estimators.joint.module import Joint

__all__ = ["Joint"]
