"""The jobs behind the commands. They wire models, controllers and estimators together."""
