"""`cachedaemon completion`."""

import click


@click.command()
@click.argument("shell", type=click.Choice(("bash", "zsh", "fish")))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a script that completes commands in a shell.

    \b
    In ~/.bashrc:     eval "$(cachedaemon completion bash)"
    In ~/.zshrc:      eval "$(cachedaemon completion zsh)"
    In config.fish:   cachedaemon completion fish | source
    """
    from click.shell_completion import get_completion_class

    script = get_completion_class(shell)
    assert script is not None
    root = context.find_root().command
    click.echo(script(root, {}, "cachedaemon", "_CACHEDAEMON_COMPLETE").source())
