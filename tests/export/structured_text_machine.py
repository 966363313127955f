"""Run a function block from the syntax tree that blark gives for it."""

import collections
import math
import operator

import blark

OPERATORS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "=": operator.eq},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"AND": operator.and_, "OR": operator.or_},
    "/": lambda a, b: a // b if isinstance(a, int) else a / b,
}
FUNCTIONS = {
    "ABS": abs,
    "EXP": math.exp,
    "LIMIT": lambda low, value, high: min(max(value, low), high),
    "BOOL_TO_DINT": int,
}
ZEROS = {"BOOL": False, "DINT": 0, "LREAL": 0.0}


class Machine:
    """Call it for one scan. An undeclared name, an index out of range or a mixed type fails."""

    def __init__(self, source):
        (self.block,) = blark.parse_source_code(source).transform().items
        self.values, names = {}, collections.Counter()
        for item in (item for section in self.block.declarations for item in section.items):
            for name in (str(declared.variable.name) for declared in item.variables):
                names[name.lower()] += 1
                if spans := getattr(item.init.spec, "subranges", None):
                    self.values[name] = [0.0] * (self.value(spans[0].stop) + 1)
                elif item.init.value is None:
                    self.values[name] = ZEROS[str(item.init.spec.type)]
                else:
                    self.values[name] = self.value(item.init.value)
        assert max(names.values()) == 1

    def __call__(self, **inputs):
        assert inputs.keys() <= self.values.keys()
        self.values.update(inputs)
        self.run(self.block.body)
        return self.values

    def place(self, variable):
        if type(variable).__name__ == "SimpleVariable":
            return self.values, str(variable.name)
        index = self.value(variable.elements[0].subscripts[0])
        assert index >= 0
        return self.values[str(variable.name.name)], index

    def value(self, node):
        match type(node).__name__:
            case "Integer":
                return int(node.value)
            case "Real":
                return float(node.value)
            case "Boolean":
                return node.value == "TRUE"
            case "ParenthesizedExpression":
                return self.value(node.expr)
            case "UnaryOperation":
                return {"-": operator.neg, "NOT": operator.not_}[str(node.op)](
                    self.value(node.expr)
                )
            case "BinaryOperation":
                left, right = self.value(node.left), self.value(node.right)
                assert type(left) is type(right)
                return OPERATORS[str(node.op)](left, right)
            case "FunctionCall":
                return FUNCTIONS[str(node.name)](*(self.value(p.value) for p in node.parameters))
        return operator.getitem(*self.place(node))

    def run(self, statements):
        for node in statements.statements if statements else ():
            match type(node).__name__:
                case "AssignmentStatement":
                    (home, key), value = self.place(*node.variables), self.value(node.expression)
                    assert type(home[key]) is type(value)
                    home[key] = value
                case "IfStatement":
                    otherwise = node.else_clause and node.else_clause.statements
                    self.run(node.statements if self.value(node.if_expression) else otherwise)
                case "WhileStatement":
                    while self.value(node.expression):
                        self.run(node.statements)
                case "CaseStatement":
                    cases = {self.value(*case.matches): case.statements for case in node.cases}
                    self.run(cases[self.value(node.expression)])
                case other:
                    raise NotImplementedError(other)
