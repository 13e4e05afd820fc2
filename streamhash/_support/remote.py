"""fsspec's file systems, each with the options that are meant for it."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from streamhash._support.checks import import_extra
from streamhash._support.display import reason
from streamhash._support.files import StorageOptions, display_name
from streamhash.errors import SetupError, UsageError

RETRY_DELAYS = (0.0, 0.5, 2.0, 8.0)
_FAMILIES = {"s3a": "s3", "gs": "gcs", "https": "http", "ssh": "sftp"}

# One job may read from one kind of place and write to another, with one set of options.
_OWN_OPTIONS = {
    "s3": "anon endpoint_url key secret token use_ssl client_kwargs requester_pays profile "
    "username password config_kwargs s3_additional_kwargs session version_aware cache_regions "
    "max_concurrency default_block_size default_cache_type default_fill_cache fixed_upload_size",
    "gcs": "project access token consistency cache_timeout requests_timeout requester_pays timeout "
    "session_kwargs endpoint_url default_location version_aware",
    "http": "headers cookies auth proxy proxy_auth ssl params timeout client_kwargs get_client",
    "sftp": "username password port key_filename pkey look_for_keys allow_agent timeout",
    "ftp": "username password port acct tls timeout",
}
_OWN_CLIENT_OPTIONS = {
    "s3": "endpoint_url region_name verify use_ssl aws_access_key_id aws_secret_access_key "
    "aws_session_token",
    "http": "headers cookies auth timeout trust_env connector",
}


def family_of(url: str) -> str:
    protocol = url.partition("://")[0].lower()
    return _FAMILIES.get(protocol, protocol)


def _meant_for(family: str, options: Mapping[str, Any], owners: dict[str, str]) -> dict[str, Any]:
    if family not in owners:
        return dict(options)
    foreign = set(" ".join(owners.values()).split()) - set(owners[family].split())
    return {name: value for name, value in options.items() if name not in foreign}


def _settings(family: str, options: StorageOptions) -> dict[str, Any]:
    """Return the storage options that apply to one family of protocols.

    Options under a protocol's name are for it alone, and others for all that know them.
    """
    common: dict[str, Any] = {}
    specific: dict[str, Any] = {}
    for name, value in (options or {}).items():
        if family_of(name) not in (*_OWN_OPTIONS, family):
            common[name] = value
        elif family_of(name) == family:
            specific |= value
    settings = _meant_for(family, common, _OWN_OPTIONS)
    if "client_kwargs" in settings:
        settings["client_kwargs"] = _meant_for(
            family, settings["client_kwargs"], _OWN_CLIENT_OPTIONS
        )
    if family != "sftp":  # which caches no listings, and hands every option to paramiko
        settings.setdefault("use_listings_cache", False)
    return settings | specific


def filesystem(url: str, options: StorageOptions, stored_bytes: bool = False) -> tuple[Any, str]:
    """The file system of a URL, and the path within it.

    With `stored_bytes`, no Content-Encoding is undone: sizes and ranges count the encoded bytes.
    """
    family = family_of(url)
    extra = family if family in ("s3", "gcs") else "remote"
    fsspec = import_extra("fsspec", extra, f"{family}://")
    settings = _settings(family, options)
    decoding = {"auto_decompress": False} if stored_bytes else {}
    if family == "gcs":
        settings["session_kwargs"] = (settings.get("session_kwargs") or {}) | decoding
    if family == "http":
        # By default aiohttp ends any transfer after five minutes, and quotes a signature anew.
        patience = import_extra("aiohttp", extra, "HTTP").ClientTimeout(connect=60, sock_read=60)
        ours = {"timeout": patience, "requote_redirect_url": False}
        settings["client_kwargs"] = ours | settings.get("client_kwargs", {}) | decoding
        settings["encoded"], url = True, quote(url, safe="%/:?&=@+,;$!*'()[]#")
    try:
        if family == "http":  # `::` in a query does not chain file systems
            return fsspec.filesystem("http", **settings), url
        system, path = fsspec.url_to_fs(url, **settings)
    except ImportError as error:
        raise SetupError(f"{error}: install streamhash with the extra [{extra}]") from error
    except (TypeError, ValueError) as error:
        raise UsageError(f"{display_name(url)}: {reason(error)}") from None
    return system, path


def root_cause(error: BaseException) -> BaseException:
    """Return the real error behind the "not found" that fsspec reports for any HTTP failure."""
    hidden = error.__cause__ if isinstance(error, FileNotFoundError) else None
    return (
        hidden if type(hidden).__module__.startswith(("aiohttp", "asyncio")) and hidden else error
    )


def is_transient(error: BaseException) -> bool:
    """Tell whether a failed request is worth trying again."""
    error = root_cause(error)
    if isinstance(status := getattr(error, "status", None), int):
        return status >= 500 or status in (408, 429)
    return not isinstance(error, ValueError | PermissionError | FileNotFoundError | SetupError)


def remote_reason(error: BaseException) -> str:
    error = root_cause(error)
    if isinstance(status := getattr(error, "status", None), int):
        return f"the server said {status} {getattr(error, 'message', '')}".strip()
    return "not found" if isinstance(error, FileNotFoundError) else reason(error)


def is_folder_marker(key: str, info: Mapping[str, Any]) -> bool:
    """Tell whether an object is one of the empty ones that stand for a folder."""
    return info["type"] == "directory" or (
        key.endswith(("/", "_$folder$")) and not info.get("size")
    )
