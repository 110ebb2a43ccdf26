"""The load tester: Locust scenarios, simulated models and a capacity planner."""
