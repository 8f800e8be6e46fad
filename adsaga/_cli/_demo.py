"""`adsaga demo`."""

import time

import click

from adsaga._cli._console import Console

EXAMPLES = """\b
Example:
  adsaga demo --jobs 8
"""


@click.command(epilog=EXAMPLES, short_help="See it work, with no data file and no MPI.")
@click.option("-j", "--jobs", default=4, metavar="N", show_default=True, help="Workers on threads.")
def demo(jobs: int) -> None:
    """Learn to read handwritten digits, from the images that come with scikit-learn."""
    with Console().reporting() as console:
        from sklearn.datasets import load_digits
        from sklearn.model_selection import train_test_split

        from adsaga import ADSAGAClassifier

        X, y = load_digits(return_X_y=True)
        X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
        console.say(f"Fitting logistic regression to {len(y_train):,} handwritten digits of 8 x 8 pixels")
        start = time.perf_counter()
        model = ADSAGAClassifier(alpha=1e-2, n_jobs=jobs, verbose=int(console.shows_progress))
        model.fit(X_train, y_train)
        seconds = time.perf_counter() - start

        click.echo(f"Held-out accuracy  {model.score(X_test, y_test):.1%} of {len(y_test)} images")
        click.echo(
            f"Certified gap      {model.dual_gap_:.1e} at most above the optimum, {model.objective_:.6f}"
        )
        click.echo(f"Time               {seconds:.2f} s for {model.n_iter_} epochs")
        click.echo(f"Updates by worker  {'  '.join(f'{count:,}' for count in model.workers_['updates'])}")
        console.say("Now your own data: adsaga fit DATA -o MODEL")
