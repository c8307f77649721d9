"""The Hubble constant from bright sirens, with the counterpart selection effect removed."""
