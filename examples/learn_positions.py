"""Learn the errors of element positions by backpropagating through the joint estimator."""

import torch

import torchcream as tc

torch.manual_seed(0)
model = tc.make_array(elements=8, subcarriers=2, rf_chains=None)
spacing_m = float(model.positions_m[1, 1])

# The real array has its elements a little off their places, along x and y.
true_positions_m = model.positions_m + 0.05 * spacing_m * torch.randn(8, 3) * torch.tensor([1, 1, 0])
real = tc.ArrayModel(true_positions_m, model.frequencies_hz)
scene = tc.Scene(sources=3, snapshots=30, snr_db=40, signal="passive", min_separation=0.3)
trials = tc.simulate(real, scene, tc.RandomCoupling("none"), trials=32)

estimator = tc.Joint(model, band=1)
# In units of the spacing, the gradients are of a size that suits the optimiser.
offsets = torch.zeros(8, 3, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([offsets], max_iter=20, line_search_fn="strong_wolfe")


def squared_error() -> torch.Tensor:
    optimizer.zero_grad()
    positions = {"model.positions_m": model.positions_m + spacing_m * offsets}
    found = torch.func.functional_call(estimator, positions, (trials.snapshots, 3))
    loss = tc.azimuth_errors_deg(found.azimuth_deg, trials.azimuth_deg).square().mean()
    loss.backward()
    return loss


for step in range(4):
    if step:
        optimizer.step(squared_error)
    # Moving the whole array changes no direction, so only its shape counts.
    error = (offsets.detach() - (true_positions_m - model.positions_m) / spacing_m).std(0).norm()
    print(f"step {step}: RMSE {squared_error().item() ** 0.5:.4f} degrees, position error {error:.4f} spacings")
