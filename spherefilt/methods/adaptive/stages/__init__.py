"""The stages that offer changes to the Wiener estimate. `plan` says which run."""
