from playbook_sdk import Changes, Mapping, transformer


@transformer
def transform(context: Mapping) -> Changes:
    return Changes(set={"run_name": f"{context['model']}-{context.get('seed', 0)}"})
