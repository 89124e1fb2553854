"""The subcommands that do more than run one case."""
