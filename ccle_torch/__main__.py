"""`python -m ccle_torch`, the same as `ccle-torch`."""

from ccle_torch.cli import main

if __name__ == "__main__":
    main()
