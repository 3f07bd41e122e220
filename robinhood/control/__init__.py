"""The control plane: blame, counting, allocation policies, and the controller that applies them. Internal."""
