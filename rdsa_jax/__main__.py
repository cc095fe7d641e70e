from rdsa_jax._api.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
