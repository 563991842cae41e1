#include "common/command/settings_file.h"

#include <fmt/format.h>
#include <toml++/toml.h>

#include <CLI/CLI.hpp>

#include "common/base/spelling.h"
#include "common/base/units.h"
#include "common/command/program.h"

namespace lhrs {
namespace {

// As it would stand on the command line.
Result<std::string> flag_value(const toml::node& node) {
  if (const auto* text = node.as_string()) return text->get();
  if (const auto* number = node.as_integer()) return std::to_string(number->get());
  if (const auto* number = node.as_floating_point()) return fmt::format("{}", number->get());
  if (const auto* truth = node.as_boolean()) return std::string(truth->get() ? "true" : "false");
  const toml::array* list = node.as_array();
  if (list == nullptr || !list->is_homogeneous(toml::node_type::string))
    return invalid("that is no value for it; give a text in quotes, a number, or true or false");
  std::vector<std::string> items;
  for (const toml::node& item : *list) items.emplace_back(item.value_or(""));
  return fmt::format("{}", fmt::join(items, ","));
}

Status apply_value(CLI::Option& option, const toml::node& node, const Path& file) {
  if (option.get_expected_min() == 0 && !node.is_boolean())
    return invalid("that is not a switch; write true or false, without quotes");
  if (option.get_expected_min() > 0 && node.is_boolean())
    return invalid("it is not a switch; give its value in quotes");
  LET(std::string value, flag_value(node));
  if (value.empty() || value.find('\0') != std::string::npos)
    return invalid("the value is empty or holds a zero byte; give one, or remove the line");
  if (option.count() > 0) return Ok{};
  if (const std::string type = option.get_type_name(); type == "DIR" || type == "FILE")
    value = file.parent_path() / value;
  try {
    option.add_result(value)->run_callback();
  } catch (const CLI::Error& error) {
    const std::string_view text = error.what();
    const std::string flag = option.get_name() + ": ";
    return invalid(std::string(text.substr(text.starts_with(flag) ? flag.size() : 0)));
  }
  return Ok{};
}

}  // namespace

Status apply_settings(CLI::App& command, std::string_view toml, const Path& file) {
  const std::string name = quote(file.string());
  const auto at = [&](const toml::source_region& place, const std::string& cause) {
    return invalid(fmt::format("{}, line {}: {}", name, place.begin.line, cause));
  };
  const auto text = plain_text(toml);
  if (!text) return invalid(name + " " + text.error().message);
  toml::table table;
  try {
    table = toml::parse(*text);
  } catch (const toml::parse_error& error) {
    return at(error.source(), std::string(error.description()) +
                                  R"(; write each line like bucket-size = "8M", in UTF-8)");
  }

  std::vector<std::string> flags;
  for (const CLI::Option* option : command.get_options()) {
    if (option->get_configurable()) flags.push_back(option->get_single_name());
  }
  std::multimap<uint32_t, std::pair<const toml::key*, const toml::node*>> by_line;
  for (const auto& [key, node] : table)
    by_line.emplace(key.source().begin.line, std::pair(&key, &node));
  std::set<std::string> seen;
  for (const auto& [line, entry] : by_line) {
    const auto& [key, node] = entry;
    if (node->is_table())
      return at(key->source(),
                "there are no sections; write each key on a line of its own, without one");
    std::string flag(key->str());
    std::ranges::replace(flag, '_', '-');
    if (const auto known = choose_name(flag, flags, "a setting"); !known)
      return at(key->source(), known.error().message);
    if (!seen.insert(flag).second) return at(key->source(), flag + " is set twice; remove one");
    if (const Status applied = apply_value(*command.get_option("--" + flag), *node, file); !applied)
      return at(key->source(), flag + ": " + applied.error().message);
  }
  return Ok{};
}

}  // namespace lhrs
