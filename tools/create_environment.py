"""Create a conda-forge environment with py-rattler: create_environment.py PREFIX SPEC..."""

import asyncio
import os
import sys

import rattler

CERTIFICATE_SETTINGS = ["CONDA_SSL_VERIFY", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "PIP_CERT"]


def adopt_network_settings() -> None:
    """Pass on the certificates and proxy set for other tools, under the names rattler reads."""
    for name in CERTIFICATE_SETTINGS:
        if os.path.isfile(os.environ.get(name, "")):
            os.environ.setdefault("SSL_CERT_FILE", os.environ[name])
    if "PIP_PROXY" in os.environ and "https_proxy" not in os.environ:
        os.environ.setdefault("HTTPS_PROXY", os.environ["PIP_PROXY"])


async def create(prefix: str, specs: list[str]) -> None:
    client = rattler.Client([rattler.networking.RetryMiddleware(3)])
    records = await rattler.solve(
        ["conda-forge"],
        [rattler.MatchSpec(spec, strict=False) for spec in specs],  # As conda reads them.
        gateway=rattler.Gateway(client=client),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, prefix, client=client, execute_link_scripts=True, show_progress=sys.stderr.isatty()
    )


if __name__ == "__main__":
    adopt_network_settings()
    asyncio.run(create(sys.argv[1], sys.argv[2:]))
