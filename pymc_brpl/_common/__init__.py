"""What every layer uses: types, limits, checks of single arguments, and wording."""
