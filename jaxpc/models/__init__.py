"""Ready-made circuits: HMMs, latent trees, automata and grammars."""
