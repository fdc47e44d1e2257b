"""Control of one outlet of three exchangers under an uncertain hot inlet."""
