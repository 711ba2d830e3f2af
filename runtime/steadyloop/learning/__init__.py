"""From a loop's own history to its model, its noise and the load step that suits it."""
