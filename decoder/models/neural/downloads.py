"""Downloads and verifies files from the Hugging Face hub.

Each model has a huggingface_hub cache directory of its own under `downloads/`. The library may keep
a file's content anywhere in that directory, so kiku measures and deletes the directory as a whole.
"""

import errno
import functools
import hashlib
import logging
import os
import re
import shutil
from pathlib import Path

from kiku.decoder.errors import ModelError
from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.model_names import get_model_label

logger = logging.getLogger("kiku")

_REVISIONS = {
    "facebook/wav2vec2-base-960h": "22aad52d435eb6dbaf354bdad9b0da84ce7d6156",
    "nvidia/parakeet-tdt-0.6b-v3": "541d1f99c6b0c3cd0b11a95167540bb8edefd82b",
    "openai/whisper-large-v3-turbo": "41f01f3fe87f28c78e2fbf8b568835947dd65ed9",
    "openai/whisper-small": "973afd24965f72e36ca33b3055d56a652f456b4d",
}
"""The commits that kiku was tested with. Any other model uses its main branch."""
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_DOWNLOAD_ATTEMPTS = 2


def fetch_file(model: str, filename: str) -> Path | None:
    """Return a verified copy of `filename`, or None if the hub has no such model or file."""
    if path := find_cached_file(model, filename):
        return path
    directory = _get_download_directory(model)
    if _has_invalid_layout(directory):
        drop_downloads(model)
    if filename.endswith(".safetensors"):
        logger.info("fetching %s, once", model)
    for _ in range(_DOWNLOAD_ATTEMPTS):
        path = _download_file(model, filename, directory)
        if path is None or _verify_file(path, directory):
            return path
    raise ModelError(
        f"cannot fetch {model}: {_DOWNLOAD_ATTEMPTS} downloads of {filename} did not match the "
        "hub's checksum; check your proxy, HF_ENDPOINT and disk"
    )


def find_cached_file(model: str, filename: str) -> Path | None:
    """Return a verified copy from kiku's cache, or else from huggingface_hub's default cache."""
    for directory in (_get_download_directory(model), None):
        try:
            path = _look_up_file(model, filename, directory)
            if path and _verify_file(path, directory):
                return path
        except PermissionError:
            continue
    return None


def drop_downloads(model: str) -> None:
    """Delete kiku's downloads of `model`. huggingface_hub's default cache is never modified."""
    shutil.rmtree(_get_download_directory(model), ignore_errors=True)


def _get_download_directory(model: str) -> Path:
    return get_cache_directory() / "downloads" / get_model_label(model)


def _look_up_file(model: str, filename: str, directory: Path | None) -> Path | None:
    from huggingface_hub import errors, try_to_load_from_cache

    try:
        path = try_to_load_from_cache(model, filename, directory, _REVISIONS.get(model))
    except errors.HFValidationError as error:
        raise ModelError(f"{model}: neither a directory nor the name of a hub model") from error
    return Path(path) if isinstance(path, str) else None


def _has_invalid_layout(directory: Path) -> bool:
    """True after a partial copy or deletion, which leaves no file in `directory` verifiable."""
    from huggingface_hub import scan_cache_dir

    if not directory.is_dir():
        return False
    cache = scan_cache_dir(directory)
    return bool(cache.warnings) and not cache.repos


def _verify_file(path: Path, directory: Path | None) -> bool:
    """Compare `path` with its ETag, which is the name of the blob that the cache lists for it."""
    from huggingface_hub import scan_cache_dir

    return any(
        _matches_etag(path, file.blob_path.name, file.blob_last_modified)
        for repo in scan_cache_dir(directory).repos
        for revision in repo.revisions
        for file in revision.files
        if file.file_name == path.name and file.file_path.parent.samefile(path.parent)
    )


@functools.cache
def _matches_etag(path: Path, etag: str, _mtime: float) -> bool:
    """The hub's ETag is the SHA-256 of a large file, and the git object ID of a small one."""
    if re.fullmatch("[0-9a-f]{64}", etag):
        digest = hashlib.sha256()
    elif re.fullmatch("[0-9a-f]{40}", etag):
        digest = hashlib.sha1(b"blob %d\0" % path.stat().st_size)
    else:  # A mirror's opaque ETag, or a file system without symlinks.
        return True
    with path.open("rb") as file:
        if hashlib.file_digest(file, lambda: digest).hexdigest() == etag:
            return True
    logger.warning("the download %s is damaged, so it is fetched again", path)
    return False


def _download_file(model: str, filename: str, directory: Path) -> Path | None:
    """Download `filename` into `directory`, replacing any copy that is there."""
    from huggingface_hub import get_token, hf_hub_download

    # The library logs each retry, which would bury the error message below.
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    download = functools.partial(
        hf_hub_download,
        model,
        filename,
        revision=_REVISIONS.get(model),
        cache_dir=directory,
        force_download=_look_up_file(model, filename, directory) is not None,
    )
    # None sends the user's token. An expired one gets 401 even for a public model.
    for token in (None, False):
        try:
            return Path(download(token=token))
        except Exception as error:  # The library does not wrap its HTTP client's exceptions.
            if isinstance(error, OSError) and error.filename:
                raise
            for code in _DISK_ERRORS:  # hf_xet reports only the text of an errno.
                if os.strerror(code) in str(error):
                    raise OSError(code, os.strerror(code)) from error
            status = _get_http_status(error)
            if status not in (401, 403, 404):
                raise ModelError(
                    f"cannot fetch {model}: the Hugging Face hub cannot be reached. "
                    "Connect once and run 'kiku models pull'; after that kiku works offline"
                ) from error
        if status != 401 or not get_token():
            return None
    raise ModelError(
        f"cannot fetch {model}: no public model has that name, and the hub refuses your "
        "Hugging Face token; check the name, or renew the token"
    )


def _get_http_status(error: Exception) -> int | None:
    response = getattr(error, "response", None)
    if response is None:
        response = getattr(error.__cause__, "response", None)
    return getattr(response, "status_code", None)
