import pytest

from torchsamp.nn import NCELoss, NegativeSamplingLoss, SampledSoftmaxLoss


@pytest.fixture(params=[SampledSoftmaxLoss, NCELoss, NegativeSamplingLoss])
def loss_class(request):
    return request.param
