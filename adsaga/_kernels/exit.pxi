# A time limit on what runs after the interpreter has shut down, where no Python code can watch.

from cpython.pylifecycle cimport Py_AtExit
from libc.signal cimport SIGALRM, signal
from posix.unistd cimport _exit, alarm

cdef unsigned int seconds_to_exit = 0
cdef int status_if_late = 0


cdef void exit_late(int signal_number) noexcept nogil:
    _exit(status_if_late)


cdef void set_exit_alarm() noexcept nogil:
    signal(SIGALRM, exit_late)
    alarm(seconds_to_exit)


def limit_exit(unsigned int seconds, int status):
    """End the process with this status if the C exit functions that were registered so far take longer."""
    global seconds_to_exit, status_if_late
    seconds_to_exit, status_if_late = seconds, status
    Py_AtExit(set_exit_alarm)
