# A time limit on what runs after the interpreter has shut down, where no Python code can watch.

from cpython.pylifecycle cimport Py_AtExit
from libc.signal cimport SIG_DFL, SIGALRM, signal
from posix.unistd cimport alarm

cdef unsigned int seconds_to_exit = 0


cdef void set_exit_alarm() noexcept nogil:
    signal(SIGALRM, SIG_DFL)
    alarm(seconds_to_exit)


def limit_exit(unsigned int seconds):
    """Let SIGALRM end the process if the C exit functions that were registered so far take longer."""
    global seconds_to_exit
    seconds_to_exit = seconds
    Py_AtExit(set_exit_alarm)
