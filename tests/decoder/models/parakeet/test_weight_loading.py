import mmap

import numpy as np

from kiku.decoder.models.parakeet.weight_loading import load_weights


def get_mapped_pages(array):
    """Return, for each page of `array`, whether it is in this process's page table."""
    page_count = array.nbytes // mmap.PAGESIZE
    first_page = array.ctypes.data // mmap.PAGESIZE
    entries = np.fromfile("/proc/self/pagemap", np.uint64, page_count, offset=8 * first_page)
    return entries >> 63 == 1


def test_loading_maps_the_pages_that_the_kernels_prefetch_and_not_the_pruned_ones():
    layers = load_weights().encoder.layers
    for matrix in (layers.query_key_value, layers.attention_out, layers.convolution_in):
        assert get_mapped_pages(matrix.panels).all()
    for matrix in (layers.expand_1, layers.contract_1, layers.expand_2, layers.contract_2):
        is_mapped = get_mapped_pages(matrix.panels)
        assert is_mapped[: int(0.8 * len(is_mapped))].all() and not is_mapped.all()
