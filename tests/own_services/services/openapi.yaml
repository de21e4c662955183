openapi: 3.0.3
info: { title: Orders, version: "1" }
servers:
  - url: https://shop.example/{base}
    variables: { base: { default: BASE } }
security: [{ bearer: [] }]
paths:
  /hours:
    get: { summary: Opening hours, security: [] }
  /orders:
    get: { summary: List the orders }
    post:
      summary: Place an order
      requestBody:
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Order" }
  /orders/{number}:
    delete:
      parameters: [{ name: number, in: path, required: true, schema: { type: integer } }]
  /invoices/{invoice}:
    parameters: [{ $ref: "#/components/parameters/invoice" }]
    get: { summary: One invoice }
components:
  securitySchemes:
    bearer: { type: http, scheme: bearer }
  parameters:
    invoice: { name: invoice, in: path, required: true, schema: { type: string, format: uuid } }
  schemas:
    Order:
      type: object
      required: [item]
      properties: { item: { type: string, example: kettle } }
