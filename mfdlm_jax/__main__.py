from mfdlm_jax.cli import main

main()
