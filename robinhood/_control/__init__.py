"""The controller, which turns workers' reports into partition sizes, and a worker's link to it."""
