from ..readers.layouts import check_options as check_options
