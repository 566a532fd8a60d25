# Calls a function under Ruby. The arguments are the file's path and the function's name, and stdin
# holds the file's text.
require "json"
require "set"

lambda do |file, name|
  $stdout.sync = true
  ARGV.clear
  $LOAD_PATH.unshift(File.dirname(file), *ENV.fetch("PLAYBOOK_SYS_PATH", "").split(":"))

  # This module lets a Hash's text keys be read as symbols too.
  by_symbol = Module.new do
    text = ->(key) { key.is_a?(Symbol) ? key.to_s : key }
    %i[[] []= fetch dig delete key? has_key? include? member?].each do |method|
      define_method(method) { |key, *rest, &block| super(text.call(key), *rest, &block) }
    end
    %i[slice except values_at fetch_values].each do |method|
      define_method(method) { |*keys, &block| super(*keys.map(&text), &block) }
    end
  end
  indifferent = lambda do |value|
    next value.map(&indifferent) if value.is_a?(Array)
    next value unless value.is_a?(Hash)

    value.transform_values(&indifferent).extend(by_symbol)
  end
  not_data = ->(why) { { "$playbook.not_data" => why } }
  as_data = lambda do |value|
    case value
    when Hash, Struct then value.to_h.transform_values(&as_data)
    when Array, Set then value.map(&as_data)
    when Float then value.finite? ? value : value.to_s
    when nil, true, false, Numeric, String, Symbol, Time then value
    else value.respond_to?(:to_path) ? value.to_path : not_data.call("it is an object of type `#{value.class}`")
    end
  end

  json = File.read(ENV.fetch("PLAYBOOK_CONTEXT"), encoding: "UTF-8")
  ctx = indifferent.call(JSON.parse(json, max_nesting: false))
  begin
    text = $stdin.binmode.read.force_encoding("UTF-8")
    RubyVM::InstructionSequence.compile(text, file, file).eval
    abort("#{file} defines no #{name} outside a class or module") unless respond_to?(name, true)
    action = TOPLEVEL_BINDING.receiver.method(name)
    result = action.arity.zero? ? action.call : action.call(ctx)
  rescue StandardError, ScriptError => error
    error.set_backtrace(error.backtrace.reject { |frame| frame.start_with?("-e:") })
    abort(error.full_message(highlight: false, order: :top))
  end
  begin
    File.write(ENV.fetch("PLAYBOOK_OUTPUT"), JSON.generate(as_data.call(result), max_nesting: 128))
  rescue JSON::JSONError, SystemStackError => error
    File.write(ENV.fetch("PLAYBOOK_OUTPUT"), JSON.generate(not_data.call(error.message.scrub)))
  end
end.call(*ARGV)
